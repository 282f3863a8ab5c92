/* The words of the ledger that the kernel uses, as in _files/ledger.py, and its commit lock. */
#include <pthread.h>
#include <sched.h>

enum { COVERED = 10, GENERATION = 11, WAITING = 15, MUTEX = 4096 };
enum { ANNOUNCED = 4104, GIVEN_UP = 4105, FIRST_MARK = 4106, MARKS = 4086 };
#define COMMITS_THAT_YIELD 8
#define LEDGER_BYTES ((FIRST_MARK + MARKS) * 8)

#define LOAD(word) __atomic_load_n(word, __ATOMIC_ACQUIRE)
#define STORE(word, value) __atomic_store_n(word, value, __ATOMIC_RELEASE)

#define MARK_WORD(txn_id) (FIRST_MARK + (txn_id) / 32 % MARKS)
#define MARK_LAP(txn_id) ((txn_id) / 32 / MARKS)
#define MARK_BIT(txn_id) ((uint64_t)1 << (txn_id) % 32)

INLINE void announce(uint64_t *ledger, uint64_t txn_id)
{
    if (LOAD(ledger + ANNOUNCED) + 1 < txn_id)
        STORE(ledger + GIVEN_UP, txn_id - 1);
    STORE(ledger + ANNOUNCED, txn_id);
}

/* The marks of this id's word, without any from another lap of the ring. */
INLINE uint64_t marks_near(const uint64_t *ledger, uint64_t txn_id)
{
    uint64_t marks = ledger[MARK_WORD(txn_id)];
    return marks >> 32 == MARK_LAP(txn_id) ? marks : MARK_LAP(txn_id) << 32;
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

/* These two are as in proof.py. */
INLINE void cover(uint64_t *ledger, uint64_t txn_id)
{
    STORE(ledger + MARK_WORD(txn_id), marks_near(ledger, txn_id) | MARK_BIT(txn_id));
    for (uint64_t next = ledger[COVERED] + 1; marks_near(ledger, next) & MARK_BIT(next); next++)
        STORE(ledger + COVERED, next);
}

INLINE void let_earlier_writers_cover(const uint64_t *ledger, uint64_t txn_id)
{
    uint64_t covered = LOAD(ledger + COVERED);
    if (covered < txn_id && txn_id <= covered + COMMITS_THAT_YIELD && LOAD(ledger + GIVEN_UP) <= covered) {
        Py_BEGIN_ALLOW_THREADS
        sched_yield();
        Py_END_ALLOW_THREADS
    }
}
