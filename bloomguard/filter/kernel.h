/* Hashing and probing, for every extension. _twin.py is the reference: the bits must match.
 * Bit n of a filter is bit n % 8 of byte n / 8, as in a little-endian bitarray. */
#ifndef BLOOMGUARD_KERNEL_H
#define BLOOMGUARD_KERNEL_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__ || !defined(__SIZEOF_INT128__)
#error "the C kernel needs a 64-bit little-endian machine; the Python twin runs elsewhere"
#endif

#define INLINE static inline __attribute__((always_inline))

#define BLOCK_BYTES 64
#define MAX_PROBES 32
#define PROBES_PER_WORD 7
#define BYTES_SALT 0x42595445u
#define INT_SALT 0x494E5447u

typedef uint64_t __attribute__((aligned(1), may_alias)) Word;

typedef struct {
    uint8_t *bits;
    uint64_t blocks;
    uint32_t seed;
    uint32_t probes;
} Filter;

typedef struct {
    uint64_t first;  /* picks the block */
    uint64_t second; /* picks the bits in it */
} Hash;

INLINE uint64_t load64(const uint8_t *at) { uint64_t word; memcpy(&word, at, 8); return word; }
INLINE uint64_t load32(const uint8_t *at) { uint32_t word; memcpy(&word, at, 4); return word; }
INLINE uint64_t rotate(uint64_t word, int by) { return word << by | word >> (64 - by); }

/* One to eight bytes as a number, by overlapping loads: no loop, and no read past the end. */
INLINE uint64_t load_short(const uint8_t *at, size_t size)
{
    if (size >= 4)
        return load32(at) | load32(at + size - 4) << 8 * (size - 4);
    return at[0] | (uint64_t)at[size / 2] << 8 * (size / 2) | (uint64_t)at[size - 1] << 8 * (size - 1);
}

INLINE uint64_t mix(uint64_t word)
{
    word = (word ^ word >> 33) * 0xFF51AFD7ED558CCDu;
    word = (word ^ word >> 33) * 0xC4CEB9FE1A85EC53u;
    return word ^ word >> 33;
}

/* MurmurHash3 x64-128, Austin Appleby's public-domain algorithm. */
INLINE Hash murmur3(const void *data, size_t size, uint32_t seed)
{
    const uint64_t c1 = 0x87C37B91114253D5u, c2 = 0x4CF5AD432745937Fu;
    const uint8_t *at = data;
    uint64_t a = seed, b = seed;
    size_t left = size;

    for (; left >= 16; left -= 16, at += 16) {
        a ^= rotate(load64(at) * c1, 31) * c2;
        a = (rotate(a, 27) + b) * 5 + 0x52DCE729;
        b ^= rotate(load64(at + 8) * c2, 33) * c1;
        b = (rotate(b, 31) + a) * 5 + 0x38495AB5;
    }
    if (left > 8) {
        a ^= rotate(load64(at) * c1, 31) * c2;
        b ^= rotate((load64(at + left - 8) >> 8 * (16 - left)) * c2, 33) * c1;
    } else if (left) {
        uint64_t tail = size >= 8 ? load64(at + left - 8) >> 8 * (8 - left) : load_short(at, left);
        a ^= rotate(tail * c1, 31) * c2;
    }
    a ^= size;
    b ^= size;
    a += b;
    b += a;
    a = mix(a);
    b = mix(b);
    a += b;
    return (Hash){a, b + a};
}

INLINE Hash hash_bytes(const Filter *filter, const void *data, size_t size)
{
    return murmur3(data, size, filter->seed ^ BYTES_SALT);
}

INLINE uint64_t block_number(const Filter *filter, Hash hash)
{
    return (uint64_t)((unsigned __int128)hash.first * filter->blocks >> 64);
}

INLINE uint8_t *block_of(const Filter *filter, Hash hash)
{
    return filter->bits + block_number(filter, hash) * BLOCK_BYTES;
}

/* Runs `action` with `bit` set to each of the key's positions in its block. */
#define FOR_EACH_PROBE(filter, hash, bit, action)                              \
    do {                                                                       \
        uint64_t word_ = (hash).second;                                        \
        for (uint32_t left_ = (filter)->probes;; left_ -= PROBES_PER_WORD) {   \
            _Pragma("GCC unroll 7")                                            \
            for (uint32_t slot_ = 0; slot_ < PROBES_PER_WORD; slot_++) {       \
                if (slot_ == left_)                                            \
                    break;                                                     \
                unsigned bit = word_ >> 9 * slot_ & 511;                       \
                action;                                                        \
            }                                                                  \
            if (left_ <= PROBES_PER_WORD)                                      \
                break;                                                         \
            word_ = mix(word_ + (hash).first);                                 \
        }                                                                      \
    } while (0)

/* No early exit: a mispredicted branch costs more than the remaining probes. */
INLINE int filter_may_contain(const Filter *filter, Hash hash)
{
    const uint8_t *block = block_of(filter, hash);
    uint64_t all = 1;
    FOR_EACH_PROBE(filter, hash, bit, all &= load64(block + bit / 64 * 8) >> bit % 64);
    return (int)all;
}

/* Not atomic: threads must hold the GIL, and processes that share the bits a lock. */
INLINE void filter_add(const Filter *filter, Hash hash)
{
    Word *block = (Word *)block_of(filter, hash);
    FOR_EACH_PROBE(filter, hash, bit, block[bit / 64] |= (uint64_t)1 << bit % 64);
}

#endif
