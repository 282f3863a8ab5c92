/* The words of the ledger that the kernel uses, as in _files/ledger.py, and its commit lock. */
#include <pthread.h>

enum { COVERED = 10, GENERATION = 11, WAITING = 15, MUTEX = 4096, FIRST_MARK = 4104, MARKS = 4088 };
#define LEDGER_BYTES ((FIRST_MARK + MARKS) * 8)

#define LOAD(word) __atomic_load_n(word, __ATOMIC_ACQUIRE)
#define STORE(word, value) __atomic_store_n(word, value, __ATOMIC_RELEASE)

INLINE uint64_t *mark_of(uint64_t *ledger, uint64_t txn_id)
{
    return ledger + FIRST_MARK + txn_id % MARKS;
}

INLINE int try_lock(uint64_t *ledger)
{
#ifdef __linux__
    int status = pthread_mutex_trylock((pthread_mutex_t *)(ledger + MUTEX));
    return status == 0 || (status == EOWNERDEAD && pthread_mutex_consistent((pthread_mutex_t *)(ledger + MUTEX)) == 0);
#else
    return 0;
#endif
}

INLINE void unlock(uint64_t *ledger)
{
    pthread_mutex_unlock((pthread_mutex_t *)(ledger + MUTEX));
}

/* As in proof.py. */
INLINE void cover(uint64_t *ledger, uint64_t txn_id)
{
    STORE(mark_of(ledger, txn_id), 2 * txn_id + 1);
    for (uint64_t next = ledger[COVERED] + 1; LOAD(mark_of(ledger, next)) == 2 * next + 1; next++)
        STORE(ledger + COVERED, next);
}
