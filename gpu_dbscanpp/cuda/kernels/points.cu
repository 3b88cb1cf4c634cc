// Kernels over single rows: float32 copies and unit vectors.

// (x - centre) * scale within +-limit, for `n` of `rows` (null: all).
extern "C" __global__ void cast_floats(Points points, const int* rows, long long n,
                                       const double* centre, double scale, float limit,
                                       float* floats) {
    const long long at = thread_number(), item = at / points.width, column = at % points.width;
    if (item >= n) return;
    floats[at] =
        shadow(coordinate(points, rows ? rows[item] : item, column), centre[column], scale, limit);
}

// The cosine metric's unit vectors, operation for operation as the host makes them. A zero vector
// is parked off the sphere, `spacing` (4, or -4 for a query) from the next; `first_row` numbers it.
// The output may be the input itself.
extern "C" __global__ void normalise(Points points, long long n, long long first_row,
                                     long long stride, double spacing, float* narrow_out,
                                     double* wide_out) {
    const long long first = (long long)warp_number() * LEAF, own = lesser(first + lane(), n - 1);
    if (first >= n) return;
    // The host scales by a power of two against underflow, which squares of floats cannot suffer.
    const auto scaled = [&](long long row, long long column, int exponent) {
        const long long at = row * points.width + column;
        return points.wide ? ldexp(points.wide[at], -exponent) : widen(points.narrow[at]);
    };
    double largest = 0, sum = 0;
    for (long long column = 0; points.wide && column < points.width; ++column)
        largest = greater(largest, fabs(coordinate(points, own, column)));
    int exponent;
    frexp(largest, &exponent);
    for (long long column = 0; column < points.width; ++column)
        sum = add_square(sum, scaled(own, column, exponent));
    const double length = sqrt(sum);
    __syncwarp();

    // A sum goes in column order, so a lane took a row. For the rest the warp takes each in turn.
    for (long long row = first; row < lesser(first + LEAF, n); ++row) {
        const double divisor = from_lane(length, (int)(row - first));
        const int shift = from_lane(exponent, (int)(row - first));
        const long long number = first_row + row;
        for (long long column = lane(); column < stride; column += LEAF) {
            double value = column < points.width ? scaled(row, column, shift) : 0;
            if (divisor > 0) value /= divisor;
            else if (column < 2) value = spacing * (column ? number >> 22 : 1 + number % (1 << 22));
            if (wide_out) wide_out[row * stride + column] = value;
            else narrow_out[row * stride + column] = narrow(value);
        }
    }
}
