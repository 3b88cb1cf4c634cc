// Kernels that compare no pairs: spatial order, shadows, unit vectors.

constexpr int PROBES = 32;

// For each node of 2^shift slots, the column in which some of its rows spread most.
// `widest` starts at zero and ends with that column in its low 32 bits.
extern "C" __global__ void choose_axes(Points points, const int* rows, long long n, long long shift,
                                       unsigned long long* widest) {
    const long long node = thread_number() / points.width, column = thread_number() % points.width;
    const long long first = node << shift;
    if (first >= n) return;
    const long long size = lesser(n - first, 1LL << shift);
    const auto probe = [&](int k) {
        return coordinate(points, rows[first + (2 * k + 1) * size / (2 * PROBES)], column);
    };
    double sum = 0, spread = 0;
    for (int k = 0; k < PROBES; ++k) sum += probe(k);
    const double mean = __dmul_rn(sum, 1.0 / PROBES);
    for (int k = 0; k < PROBES; ++k) spread += fabs(probe(k) - mean);
    const unsigned long long rank = __double_as_longlong(spread);
    atomicMax(widest + node, rank >> 32 << 32 | (unsigned long long)column);
}

// Keys of (node, coordinate, place in the node), so that one plain sort orders every node along its
// own axis. Slots have `bits` bits, which leaves at least 33 for the coordinate. It is measured
// from one of the node's rows, so neither an offset nor an outlier uses those up.
extern "C" __global__ void make_keys(Points points, const int* rows, long long n, long long shift,
                                     long long bits, const unsigned long long* widest,
                                     unsigned long long* keys) {
    const long long slot = thread_number();
    if (slot >= n) return;
    const long long node = slot >> shift, first = node << shift;
    const long long axis = widest[node] & 0xffffffff;
    const int middle = rows[first + lesser(n - first, 1LL << shift) / 2];
    const long long raw = __double_as_longlong(coordinate(points, rows[slot], axis) -
                                               coordinate(points, middle, axis));
    const unsigned long long ordered = raw < 0 ? ~raw : raw | 1ULL << 63;
    keys[slot] = ((unsigned long long)node << (64 - bits) | ordered >> bits) << shift | (slot - first);
}

extern "C" __global__ void follow_keys(const unsigned long long* keys, const int* rows, long long n,
                                       long long shift, int* sorted_rows) {
    const long long slot = thread_number();
    if (slot >= n) return;
    const long long place = keys[slot] & ((1ULL << shift) - 1);
    sorted_rows[slot] = rows[(slot >> shift << shift) + place];
}

// (x - centre) * scale within +-limit, for `n` of `rows` (null: all), padded with zeros to `stride`.
extern "C" __global__ void cast_shadows(Points points, const int* rows, long long n,
                                        long long stride, const double* centre, double scale,
                                        float limit, float* shadows) {
    const long long at = thread_number(), item = at / stride, column = at % stride;
    if (item >= n) return;
    float shadow = 0;
    if (column < points.width)
        shadow = narrow((coordinate(points, rows ? rows[item] : item, column) - centre[column]) * scale);
    shadows[at] = greater(-limit, lesser(shadow, limit));
}

// The cosine metric's unit vectors, operation for operation as the host makes them. A zero vector
// is parked off the sphere, `spacing` (4, or -4 for a query) from the next.
extern "C" __global__ void normalise(Points points, long long n, long long stride, double spacing,
                                     float* narrow_out, double* wide_out) {
    const long long row = thread_number();
    if (row >= n) return;
    double largest = 0, sum = 0;
    for (long long column = 0; column < points.width; ++column)
        largest = greater(largest, fabs(coordinate(points, row, column)));
    int exponent;
    frexp(largest, &exponent);
    const auto scaled = [&](long long column) {
        return ldexp(coordinate(points, row, column), -exponent);
    };
    for (long long column = 0; column < points.width; ++column) sum = add_square(sum, scaled(column));
    const double length = sum == 0 ? 1 : sqrt(sum);
    for (long long column = 0; column < stride; ++column) {
        double value = column < points.width ? scaled(column) / length : 0;
        if (sum == 0 && column < 2) value = spacing * (column ? row >> 22 : 1 + row % (1 << 22));
        if (wide_out) wide_out[row * stride + column] = value;
        else narrow_out[row * stride + column] = narrow(value);
    }
}
