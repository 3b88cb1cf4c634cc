// The int8 matrix product of two leaves' codes, 32 axes (a "chunk") at a time.
//
// Lane 4g + t holds the products of the queries stored at g, 8 + g, 16 + g and 24 + g with targets
// 8t to 8t + 7, which is the output layout of mma.sync.

constexpr int CHUNK_WORDS = 8 * LEAF;  // of one leaf's codes

using Products = int[4][8];

// `sum` plus the dot product of two words of four int8 each.
__device__ inline int add_products(int a, int b, int sum) {
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 610
    for (int shift = 0; shift < 32; shift += 8)
        sum += (signed char)(a >> shift) * (signed char)(b >> shift);
    return sum;
#else
    return __dp4a(a, b, sum);
#endif
}

#if __CUDA_ARCH__ >= 750
// Bytes 8t to 8t + 7 of four codes. Both sides have the same order of axes, so any will do.
struct Fragment {
    int2 words[4];

    __device__ void load(const int* chunk) {
#pragma unroll
        for (int i = 0; i < 4; ++i) words[i] = ((const int2*)chunk)[i * LEAF + lane()];
    }
};

__device__ inline void multiply(const Fragment& a, const Fragment& b, Products& sums) {
#pragma unroll
    for (int j = 0; j < 4; ++j) {
#if __CUDA_ARCH__ >= 800
#pragma unroll
        for (int i = 0; i < 4; i += 2)
            asm volatile(
                "mma.sync.aligned.m16n8k32.row.col.s32.s8.s8.s32 {%0,%1,%2,%3}, {%4,%5,%6,%7}, "
                "{%8,%9}, {%0,%1,%2,%3};"
                : "+r"(sums[i][2 * j]), "+r"(sums[i][2 * j + 1]), "+r"(sums[i + 1][2 * j]),
                  "+r"(sums[i + 1][2 * j + 1])
                : "r"(a.words[i].x), "r"(a.words[i + 1].x), "r"(a.words[i].y),
                  "r"(a.words[i + 1].y), "r"(b.words[j].x), "r"(b.words[j].y));
#else
#pragma unroll
        for (int i = 0; i < 8; ++i)
            asm volatile(
                "mma.sync.aligned.m8n8k16.row.col.s32.s8.s8.s32 {%0,%1}, {%2}, {%3}, {%0,%1};"
                : "+r"(sums[i % 4][2 * j]), "+r"(sums[i % 4][2 * j + 1])
                : "r"(i < 4 ? a.words[i % 4].x : a.words[i % 4].y),
                  "r"(i < 4 ? b.words[j].x : b.words[j].y));
#endif
    }
}
#else
// With no tensor cores, each lane reads all that its own products need.
struct Fragment {
    const int* words;

    __device__ void load(const int* chunk) { words = chunk; }
};

__device__ inline void multiply(const Fragment& a, const Fragment& b, Products& sums) {
#pragma unroll 1
    for (int word = 0; word < 8; ++word) {
        int own[4];
#pragma unroll
        for (int i = 0; i < 4; ++i) own[i] = a.words[(8 * i + lane() / 4) * 8 + word];
#pragma unroll
        for (int j = 0; j < 8; ++j) {
            const int other = b.words[code_place(lane() % 4 * 8 + j) * 8 + word];
#pragma unroll
            for (int i = 0; i < 4; ++i) sums[i][j] = add_products(own[i], other, sums[i][j]);
        }
    }
}
#endif

// The index in its leaf of the query whose products are this lane's `sums[i]`.
__device__ inline int query_of_row(int i) { return code_place(8 * i + lane() / 4); }

// Starts each sum at its target's code offset. `offsets` are those of one leaf.
__device__ inline void start_sums(const int* offsets, Products& sums) {
    const int4 a = ((const int4*)offsets)[lane() % 4 * 2],
               b = ((const int4*)offsets)[lane() % 4 * 2 + 1];
    const int starts[] = {a.x, a.y, a.z, a.w, b.x, b.y, b.z, b.w};
#pragma unroll
    for (int at = 0; at < 32; ++at) sums[at / 8][at % 8] = starts[at % 8];
}

// Whether any sum of the warp reaches its query's minimum. If so, bit 8i + j of `bits` tells
// whether this lane's sums[i][j] does. Called by all lanes.
__device__ inline bool find_survivors(const Products& sums, const int (&min_products)[4],
                                      unsigned& bits) {
    bool any_near[4];
#pragma unroll
    for (int i = 0; i < 4; ++i) {
        int most = sums[i][0];
#pragma unroll
        for (int j = 1; j < 8; ++j) most = max(most, sums[i][j]);
        any_near[i] = most >= min_products[i];
    }
    if (!ballot(any_near[0] | any_near[1] | any_near[2] | any_near[3])) return false;
    bits = 0;
#pragma unroll
    for (int i = 0; i < 4; ++i) {
        if (!any_near[i]) continue;
#pragma unroll
        for (int j = 0; j < 8; ++j) bits |= sums[i][j] >= min_products[i] ? 1u << (8 * i + j) : 0;
    }
    return true;
}
