// Shared by all kernels: warp helpers, the exact distance and the union-find. The loader puts this
// file before every other.
//
// A "row" is a point's index in the caller's array, and a "slot" its index in spatial order. Both
// fit in an int; offsets into coordinates are long long. A "leaf" is 32 consecutive points, so a
// warp handles one, and any subset of it is a bit mask. The host passes each struct by value as
// 8-byte words, field for field as in the Python class of the same name.

// The tests' GPU simulator defines these, to switch threads and to count work.
#ifndef INTERLEAVE
#define INTERLEAVE()
#define COUNT_DISTANCES(n)
#endif

constexpr int NONE = 0x7fffffff;  // above every row, slot and cluster number
constexpr int LEAF = 32;
constexpr unsigned FULL_MASK = 0xffffffff;
constexpr float FLOAT_MAX = 0x1.fffffep127f;
constexpr double DOUBLE_MAX = 0x1.fffffffffffffp1023;

// The caller's array. One of the two pointers is null.
struct Points {
    const float* f32;
    const double* f64;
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

// All 32 lanes must call the ballots, shuffles and reductions below together.
__device__ inline int lane() { return threadIdx.x % LEAF; }
__device__ inline int warp_number() { return (int)(thread_number() / LEAF); }
__device__ inline unsigned ballot(bool vote) { return __ballot_sync(FULL_MASK, vote); }
__device__ inline int first_bit(unsigned mask) { return __ffs(mask) - 1; }
__device__ inline bool has(unsigned mask, int bit) { return mask >> bit & 1; }
__device__ inline int lanes_before(unsigned lanes) { return __popc(lanes & ((1u << lane()) - 1)); }

template <class T>
__device__ inline T shuffle(T value, int source) {
    return __shfl_sync(FULL_MASK, value, source);
}

// Every lane gets the same result, provided that `combine` commutes.
template <class T, class Combine>
__device__ inline T warp_reduce(T value, Combine combine) {
#pragma unroll
    for (int step = LEAF / 2; step; step /= 2)
        value = combine(value, __shfl_xor_sync(FULL_MASK, value, step));
    return value;
}

template <class T>
__device__ inline T warp_min(T value) {
    return warp_reduce(value, [](T a, T b) { return lesser(a, b); });
}

template <class T>
__device__ inline T warp_max(T value) {
    return warp_reduce(value, [](T a, T b) { return greater(a, b); });
}

template <class T>
__device__ inline T warp_sum(T value) {
    return warp_reduce(value, [](T a, T b) { return a + b; });
}

#if __CUDA_ARCH__ >= 800
__device__ inline int warp_min(int value) { return __reduce_min_sync(FULL_MASK, value); }
__device__ inline int warp_max(int value) { return __reduce_max_sync(FULL_MASK, value); }
__device__ inline int warp_sum(int value) { return __reduce_add_sync(FULL_MASK, value); }
#endif

// Floats are reduced as integers that sort the same way: that is quicker, and flushes no subnormal.
__device__ inline int sortable_bits(int bits) { return bits < 0 ? bits ^ 0x7fffffff : bits; }
__device__ inline float warp_min(float value) {
    return __int_as_float(sortable_bits(warp_min(sortable_bits(__float_as_int(value)))));
}
__device__ inline float warp_max(float value) {
    return __int_as_float(sortable_bits(warp_max(sortable_bits(__float_as_int(value)))));
}

// Reserves an index at the end of a list for each lane that `wants` one. `size` is its length.
__device__ inline int append(int* size, bool wants) {
    const unsigned lanes = ballot(wants);
    const int first = lanes && lane() == 0 ? atomicAdd(size, __popc(lanes)) : 0;
    return shuffle(first, 0) + lanes_before(lanes);
}

// CuPy compiles with -ftz=true, under which a plain cast turns a subnormal float into zero.
__device__ inline double to_double(float value) {
#ifdef __CUDA_ARCH__
    double out;
    asm("cvt.f64.f32 %0, %1;" : "=d"(out) : "f"(value));
    return out;
#else
    return value;
#endif
}

__device__ inline float to_float(double value) {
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
    return points.f64 ? points.f64[at] : to_double(points.f32[at]);
}

// A coordinate as the float32 that distance estimates use: see `Scaling`.
__device__ inline float scaled_float(double x, double centre, double scale,
                                     float limit = FLOAT_MAX) {
    return greater(-limit, lesser(to_float((x - centre) * scale), limit));
}

// One term of the exact distance. The intrinsics keep the compiler from fusing the two operations.
__device__ inline double add_square(double sum, double step) {
    return __dadd_rn(sum, __dmul_rn(step, step));
}

__device__ inline double squared_distance(const Points& a, int i, const Points& b, int j) {
    COUNT_DISTANCES(1);
    double sum = 0;
    if (a.f32 && b.f32) {  // the usual case in many dimensions: no branch in the loop
        const float *x = a.f32 + i * a.width, *y = b.f32 + j * a.width;
#pragma unroll 2
        for (int column = 0; column < (int)a.width; ++column)
            sum = add_square(sum, to_double(x[column]) - to_double(y[column]));
        return sum;
    }
#pragma unroll 1
    for (int column = 0; column < (int)a.width; ++column)
        sum = add_square(sum, coordinate(a, i, column) - coordinate(b, j, column));
    return sum;
}

// A value that other threads may be changing.
template <class T>
__device__ inline T load_volatile(const T* place) {
    const T value = *(const volatile T*)place;
    INTERLEAVE();
    return value;
}

// Lock-free union-find. A parent is never above its child, so no cycle can form, and a root changes
// only by compare-and-swap. Path halving races with itself harmlessly: it writes only to a slot
// that is no longer a root, and only one of that slot's ancestors.
__device__ inline int find(int* parents, int slot) {
    for (;;) {
        const int above = load_volatile(parents + slot);
        if (above == slot) return slot;
        const int next = load_volatile(parents + above);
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
