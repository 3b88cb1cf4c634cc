// Filling, gathering and scattering, for 1-D arrays of any 4- or 8-byte type. See _arrays.py.

// The elements are int32, or else int64 or the bits of float64.
struct Words {
    int* values;  // null, for an index, is 0, 1, 2 and so on
    long long wide;
};

__device__ inline long long read_at(const Words& array, long long at) {
    return !array.values ? at : array.wide ? ((long long*)array.values)[at] : array.values[at];
}

__device__ inline void write_at(const Words& array, long long at, long long value) {
    if (array.wide) ((long long*)array.values)[at] = value;
    else array.values[at] = (int)value;
}

extern "C" __global__ void fill_words(Words out, long long n, long long first, long long step) {
    if (thread_number() < n) write_at(out, thread_number(), first + step * thread_number());
}

// out[places[i]] = source[index[i] * stride]
extern "C" __global__ void move_words(Words out, Words places, Words source, Words index,
                                      long long stride, long long n) {
    const long long i = thread_number();
    if (i < n) write_at(out, read_at(places, i), read_at(source, read_at(index, i) * stride));
}

// 0 stays 0, and does not become -0.
extern "C" __global__ void negate(double* values, long long n) {
    if (thread_number() < n) values[thread_number()] = 0.0 - values[thread_number()];
}
