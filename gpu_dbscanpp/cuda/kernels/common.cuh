// Points, the distance rule and the union-find. The loader puts this file before every other.
//
// A "row" is a point's place in the caller's array and a "slot" its place in spatial order. Both
// fit in an int; whatever is multiplied by a width is a long long. The host passes each struct by
// value as 8-byte words, field for field as the tuple of the same name.

// A CPU that stands in for the GPU defines these to switch threads and to count work.
#ifndef INTERLEAVE
#define INTERLEAVE()
#define COUNT_DISTANCES(n)
#endif

constexpr int NONE = 0x7fffffff;  // above every row, slot and cluster number
constexpr int LEAF_SHIFT = 5;
constexpr int LEAF = 1 << LEAF_SHIFT;
constexpr float FLOAT_MAX = 0x1.fffffep127f;
constexpr double DOUBLE_MAX = 0x1.fffffffffffffp1023;
constexpr double DOUBLE_STEP = 0x1p-1074;

// The caller's array. One of the two pointers is null.
struct Points {
    const float* narrow;
    const double* wide;
    long long width;
};

// Points in spatial order, with the float32 "shadows" that filters work on.
struct Cloud {
    Points points;
    const int* rows;       // of each slot
    const float* shadows;  // (x - centre) * scale; each search has its own layout
    double scale;          // a power of two
    long long rounded;     // 0 if the shadows are the points themselves
};

// Items first to last - 1 of a list of slots. A null list is every slot.
struct Queries {
    Cloud cloud;
    const int* slots;
    long long first;
    long long last;
};

__device__ inline long long thread_number() {
    return (long long)blockIdx.x * blockDim.x + threadIdx.x;
}

template <class T>
__device__ inline T lesser(T a, T b) { return b < a ? b : a; }

template <class T>
__device__ inline T greater(T a, T b) { return a < b ? b : a; }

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

// One step of the distance rule. The intrinsics keep the compiler from fusing the two operations.
__device__ inline double add_square(double sum, double step) {
    return __dadd_rn(sum, __dmul_rn(step, step));
}

__device__ inline double squared_distance(const Points& a, int i, const Points& b, int j) {
    COUNT_DISTANCES(1);
    double sum = 0;
#pragma unroll 1
    for (long long column = 0; column < a.width; ++column)
        sum = add_square(sum, coordinate(a, i, column) - coordinate(b, j, column));
    return sum;
}

// What a float32 estimate of d^2 proves: near up to `inner`, far above `outer`, nothing between.
struct Band {
    double bound;
    float inner, outer;

    template <class Exact>
    __device__ bool holds(float estimate, Exact exact) const {
        return estimate <= outer && (estimate <= inner || exact() <= bound);
    }
};

// The band of `bound` when an estimated distance d is off by at most relative * d + slack.
// `slack` must be at least width * 2^-60, which covers every float32 underflow.
__device__ inline Band make_band(double bound, double scale, long long width, float relative,
                                 float slack) {
    const double dust = __dmul_rn((double)width, DOUBLE_STEP);  // the rule's own underflow
    const float most = sqrtf(narrow(__dadd_rn(bound, dust) * scale * scale));
    const float least = sqrtf(narrow(greater(__dadd_rn(bound, -dust), 0.0) * scale * scale));
    const float high = (most + slack) * (1 + relative);
    const float low = lesser(least, 1e18f) * (1 - relative) - slack;
    return {bound, low > 0 ? low * low : -1.0f, high * high};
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

// K-center's order: farthest first, then lowest row.
__device__ inline bool outranks(double reach, int row, double other_reach, int other_row) {
    return reach > other_reach || (reach == other_reach && row < other_row);
}
