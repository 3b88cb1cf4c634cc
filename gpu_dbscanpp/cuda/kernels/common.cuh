// Points, warps, the distance rule and the union-find. The loader puts this file before every
// other.
//
// A "row" is a point's place in the caller's array and a "slot" its place in spatial order. Both
// fit in an int; whatever is multiplied by a width is a long long. A "leaf" is 32 places in a row,
// so a warp takes one, and any set of its places is a bit mask. The host passes each struct by
// value as 8-byte words, field for field as the class of the same name.

// A CPU that stands in for the GPU defines these to switch threads and to count work.
#ifndef INTERLEAVE
#define INTERLEAVE()
#define COUNT_DISTANCES(n)
#endif

constexpr int NONE = 0x7fffffff;  // above every row, slot and cluster number
constexpr int LEAF = 32;
constexpr unsigned ALL = 0xffffffff;
constexpr float FLOAT_MAX = 0x1.fffffep127f;
constexpr double DOUBLE_MAX = 0x1.fffffffffffffp1023;

// The caller's array. One of the two pointers is null.
struct Points {
    const float* narrow;
    const double* wide;
    long long width;
};

__device__ inline long long thread_number() {
    return (long long)blockIdx.x * blockDim.x + threadIdx.x;
}

template <class T>
__device__ inline T lesser(T a, T b) {
    return b < a ? b : a;
}

template <class T>
__device__ inline T greater(T a, T b) {
    return a < b ? b : a;
}

// Whatever follows that involves other lanes must be reached by all 32.
__device__ inline int lane() { return threadIdx.x % LEAF; }
__device__ inline int warp_number() { return (int)(thread_number() / LEAF); }
__device__ inline unsigned ballot(bool vote) { return __ballot_sync(ALL, vote); }
__device__ inline int first_bit(unsigned mask) { return __ffs(mask) - 1; }
__device__ inline bool has(unsigned mask, int bit) { return mask >> bit & 1; }

template <class T>
__device__ inline T from_lane(T value, int source) {
    return __shfl_sync(ALL, value, source);
}

// Every lane gets the same result, provided that `combine` commutes.
template <class T, class Combine>
__device__ inline T across_warp(T value, Combine combine) {
#pragma unroll
    for (int step = LEAF / 2; step; step /= 2)
        value = combine(value, __shfl_xor_sync(ALL, value, step));
    return value;
}

template <class T>
__device__ inline T warp_min(T value) {
    return across_warp(value, [](T a, T b) { return lesser(a, b); });
}

template <class T>
__device__ inline T warp_max(T value) {
    return across_warp(value, [](T a, T b) { return greater(a, b); });
}

template <class T>
__device__ inline T warp_sum(T value) {
    return across_warp(value, [](T a, T b) { return a + b; });
}

#if __CUDA_ARCH__ >= 800
__device__ inline int warp_min(int value) { return __reduce_min_sync(ALL, value); }
__device__ inline int warp_max(int value) { return __reduce_max_sync(ALL, value); }
__device__ inline int warp_sum(int value) { return __reduce_add_sync(ALL, value); }
#endif

// Floats go as integers in the same order: that is quicker, and flushes no subnormal.
__device__ inline int in_order(int bits) { return bits < 0 ? bits ^ 0x7fffffff : bits; }
__device__ inline float warp_min(float value) {
    return __int_as_float(in_order(warp_min(in_order(__float_as_int(value)))));
}
__device__ inline float warp_max(float value) {
    return __int_as_float(in_order(warp_max(in_order(__float_as_int(value)))));
}

// A place at the end of a list for each lane that `wants` one. `size` counts the list.
__device__ inline int append(int* size, bool wants) {
    const unsigned lanes = ballot(wants);
    const int first = lanes && lane() == 0 ? atomicAdd(size, __popc(lanes)) : 0;
    return from_lane(first, 0) + __popc(lanes & ((1u << lane()) - 1));
}

// CuPy compiles with -ftz=true, under which a plain cast turns a subnormal float into zero.
__device__ inline double widen(float value) {
#ifdef __CUDA_ARCH__
    double out;
    asm("cvt.f64.f32 %0, %1;" : "=d"(out) : "f"(value));
    return out;
#else
    return value;
#endif
}

__device__ inline float narrow(double value) {
#ifdef __CUDA_ARCH__
    float out;
    asm("cvt.rn.f32.f64 %0, %1;" : "=f"(out) : "d"(value));
    return out;
#else
    return (float)value;
#endif
}

__device__ inline double coordinate(const Points& points, long long row, long long column) {
    const long long at = row * points.width + column;
    return points.wide ? points.wide[at] : widen(points.narrow[at]);
}

// A coordinate as the float32 that filters work on.
__device__ inline float shadow(double x, double centre, double scale, float limit = FLOAT_MAX) {
    return greater(-limit, lesser(narrow((x - centre) * scale), limit));
}

// One step of the distance rule. The intrinsics keep the compiler from fusing the two operations.
__device__ inline double add_square(double sum, double step) {
    return __dadd_rn(sum, __dmul_rn(step, step));
}

__device__ inline double squared_distance(const Points& a, int i, const Points& b, int j) {
    COUNT_DISTANCES(1);
    double sum = 0;
    if (a.narrow && b.narrow) {  // the usual case of wide data, without a choice in each step
        const float *ours = a.narrow + i * a.width, *theirs = b.narrow + j * a.width;
#pragma unroll 2
        for (int column = 0; column < (int)a.width; ++column)
            sum = add_square(sum, widen(ours[column]) - widen(theirs[column]));
        return sum;
    }
#pragma unroll 1
    for (int column = 0; column < (int)a.width; ++column)
        sum = add_square(sum, coordinate(a, i, column) - coordinate(b, j, column));
    return sum;
}

// A value that other threads may be changing.
template <class T>
__device__ inline T peek(const T* place) {
    const T value = *(const volatile T*)place;
    INTERLEAVE();
    return value;
}

// Lock-free union-find. A parent is never above its child, so no cycle can form, and a root changes
// only by compare-and-swap. Path halving races with itself harmlessly: it writes only to a slot
// that is no longer a root, and only one of that slot's ancestors.
__device__ inline int find(int* parents, int slot) {
    for (;;) {
        const int above = peek(parents + slot);
        if (above == slot) return slot;
        const int next = peek(parents + above);
        if (next == above) return above;
        *(volatile int*)(parents + slot) = next;
        slot = next;
    }
}

// Returns a slot that was the root of the joined set.
__device__ inline int unite(int* parents, int a, int b) {
    for (;;) {
        a = find(parents, a);
        b = find(parents, b);
        if (a == b) return a;
        const int low = lesser(a, b), high = greater(a, b);
        if (atomicCAS(parents + high, high, low) == high) return low;
    }
}
