// Kernels over single rows: float32 copies, more columns, and unit vectors.

// (x - centre) * scale within +-limit, for `n` of `rows` (null: all).
extern "C" __global__ void cast_floats(Points points, const int* rows, long long n,
                                       const double* centre, double scale, float limit,
                                       float* floats) {
    const long long at = thread_number(), item = at / points.width, column = at % points.width;
    if (item >= n) return;
    floats[at] = scaled_float(coordinate(points, rows ? rows[item] : item, column), centre[column],
                              scale, limit);
}

// Each of `n` points, followed by its values in `last`. One of the outputs is null.
extern "C" __global__ void append_columns(Points points, Points last, long long n, float* out32,
                                          double* out64) {
    const long long width = points.width + last.width;
    const long long at = thread_number(), row = at / width, column = at % width;
    if (row >= n) return;
    const double x = column < points.width ? coordinate(points, row, column)
                                           : coordinate(last, row, column - points.width);
    if (out64) out64[at] = x;
    else out32[at] = to_float(x);
}

// The cosine metric's unit vectors, computed with the same operations as on the host. Zero vectors
// get distinct points off the unit sphere, `spacing` (4, or -4 for queries) apart and numbered from
// `first_row`, so that each is near only itself. The output may be the input.
extern "C" __global__ void normalise(Points points, long long n, long long first_row,
                                     long long stride, double spacing, float* out32,
                                     double* out64) {
    const long long first = (long long)warp_number() * LEAF, own = lesser(first + lane(), n - 1);
    if (first >= n) return;
    // The host scales by a power of two against underflow, which squares of floats cannot suffer.
    const auto scaled = [&](long long row, long long column, int exponent) {
        const long long at = row * points.width + column;
        return points.f64 ? ldexp(points.f64[at], -exponent) : to_double(points.f32[at]);
    };
    double largest = 0, sum = 0;
    for (long long column = 0; points.f64 && column < points.width; ++column)
        largest = greater(largest, fabs(coordinate(points, own, column)));
    int exponent;
    frexp(largest, &exponent);
    for (long long column = 0; column < points.width; ++column)
        sum = add_square(sum, scaled(own, column, exponent));
    const double length = sqrt(sum);
    __syncwarp();

    // A norm must be summed in column order, by one lane. The division takes a warp for each row.
    for (long long row = first; row < lesser(first + LEAF, n); ++row) {
        const double divisor = shuffle(length, (int)(row - first));
        const int shift = shuffle(exponent, (int)(row - first));
        const long long number = first_row + row;
        for (long long column = lane(); column < stride; column += LEAF) {
            double value = column < points.width ? scaled(row, column, shift) : 0;
            if (divisor > 0) value /= divisor;
            else if (column < 2) value = spacing * (column ? number >> 22 : 1 + number % (1 << 22));
            if (out64) out64[row * stride + column] = value;
            else out32[row * stride + column] = to_float(value);
        }
    }
}
