// High-dimensional data: projecting rows onto their principal axes, and quantizing that to int8.
//
// A rotation keeps distances, and dropping axes or clipping only shortens them. So for the codes a
// and b of rows x and y, |a - b| <= d(x, y) + e(x) + e(y), where e is a row's quantization error.
// That error is measured for each row, and an integer product is exact in any order of summation.

constexpr int THREADS = 128;
constexpr int BLOCKS = TIMED ? 2 : 3;  // to fit on a multiprocessor, which caps the registers
constexpr int COLUMNS = 16;  // staged at a time
constexpr int FEW = 96;      // up to this many pairs, one by one is quicker than the whole tile

// One warp's shared memory. The padding avoids bank conflicts.
struct alignas(16) Tile {
    union {
        float staged[2][COLUMNS][LEAF + 4];
        float table[LEAF][LEAF + 1];
    };
    int rows[2][LEAF];  // of the queries, then of the targets
    unsigned short pairs[FEW];
};

__shared__ Tile tiles[THREADS / LEAF];

__device__ inline Tile& own_tile() { return tiles[threadIdx.x / LEAF]; }

// Sets table[i][j] to the sum over columns of `term(prepare(x), y)`, for x in row rows[0][i] of
// `xs` and y in row rows[1][j] of `ys`. Each lane sums a patch of 4 by 8.
template <class Prepare, class Term>
__device__ inline void fill_table(const float* xs, const float* ys, int width, Prepare prepare,
                                  Term term) {
    Tile& tile = own_tile();
    const int down = lane() / 4 * 4, across = lane() % 4 * 8;
    float sums[4][8] = {};
#pragma unroll 1
    for (int start = 0; start < width; start += COLUMNS) {
        const int own = lane() % COLUMNS, column = lesser(start + own, width - 1);
        __syncwarp();
#pragma unroll 4
        for (int i = lane() / COLUMNS; i < LEAF; i += LEAF / COLUMNS) {
            tile.staged[0][own][i] =
                prepare(xs[(long long)tile.rows[0][i] * width + column], column);
            tile.staged[1][own][i] = ys[(long long)tile.rows[1][i] * width + column];
        }
        __syncwarp();  // the columns are staged
#pragma unroll 2
        for (int k = 0; k < lesser(COLUMNS, width - start); ++k) {
            const float4 a = *(const float4*)&tile.staged[0][k][down];
            const float4 b = *(const float4*)&tile.staged[1][k][across];
            const float4 c = *(const float4*)&tile.staged[1][k][across + 4];
            const float x[] = {a.x, a.y, a.z, a.w}, y[] = {b.x, b.y, b.z, b.w, c.x, c.y, c.z, c.w};
#pragma unroll
            for (int at = 0; at < 32; ++at) sums[at / 8][at % 8] += term(x[at / 8], y[at % 8]);
        }
    }
    __syncwarp();
#pragma unroll
    for (int at = 0; at < 32; ++at)
        tile.table[down + at / 8][across + at % 8] = sums[at / 8][at % 8];
    __syncwarp();
}

// x -> clip((x - centre) * scale) @ basis, for x in `Projection::floats`.
struct Rotation {
    const float* centre;
    const float* basis;  // one axis in each row, padded with zeros to a multiple of 32 rows
    long long width;
    double scale;
    double limit;
};

struct Centring {
    const float* centre;
    float scale, limit;

    __device__ explicit Centring(const Rotation& rotation)
        : centre(rotation.centre),
          scale(to_float(rotation.scale)),
          limit(to_float(rotation.limit)) {}

    __device__ float operator()(float x, int column) const {
        return fmaxf(-limit, fminf((x - centre[column]) * scale, limit));
    }
};

// This lane's `row`, projected onto the 32 axes of one chunk.
__device__ inline const float* rotate_chunk(const float* floats, int row, const Rotation& rotation,
                                            int chunk) {
    Tile& tile = own_tile();
    tile.rows[0][lane()] = row, tile.rows[1][lane()] = chunk * LEAF + lane();
    fill_table(floats, rotation.basis, (int)rotation.width, Centring(rotation),
               [](float x, float y) { return x * y; });
    return tile.table[lane()];
}

// For each row: its projection onto the first DIMS axes, and its two `norms`.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
rotate_rows(const float* floats, long long n, Rotation rotation, float* leading, float* norms) {
    if (thread_number() - lane() >= n) return;
    const long long row = lesser(thread_number(), n - 1);
    const float* axes = rotate_chunk(floats, (int)row, rotation, 0);
    if (thread_number() >= n) return;
#pragma unroll
    for (int axis = 0; axis < DIMS; ++axis) leading[row * DIMS + axis] = axes[axis];
    const Centring centring(rotation);
    float plain = 0, centred = 0;
#pragma unroll 4
    for (int column = 0; column < (int)rotation.width; ++column) {
        const float x = floats[row * rotation.width + column], y = centring(x, column);
        plain += x * x, centred += y * y;
    }
    norms[2 * row] = sqrtf(plain), norms[2 * row + 1] = sqrtf(centred);
}

// Fills in the codes of `full_set`, with their offsets and errors, from slot `first` on, which
// starts a block. `max_code_error` starts at zero.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
encode_leaves(PointSet full_set, Rotation rotation, long long first) {
    const Projection& own = full_set.projection;
    if (first / LEAF + warp_number() >= leaf_count(full_set)) return;
    const int slot = (int)(first + thread_number()),
              row = full_set.rows[lesser((long long)slot, full_set.size - 1)];
    const float per_step = 1 / to_float(own.code_step);
    int norm = 0;
    float error_sq = 0;
#pragma unroll 1
    for (int chunk = 0; chunk < (int)own.chunks; ++chunk) {
        const float* axes = rotate_chunk(own.floats, row, rotation, chunk);
        int* out = own.codes + code_index(own, slot) + (long long)chunk * 8 * LEAF;
#pragma unroll 1
        for (int word = 0; word < 8; ++word) {
            unsigned packed = 0;
#pragma unroll
            for (int byte = 0; byte < 4; ++byte) {
                const float value = fmaxf(-127.0f, fminf(axes[4 * word + byte] * per_step, 127.0f));
                const int code = (int)rintf(value);
                error_sq += (value - code) * (value - code), norm += code * code;
                packed |= (code & 255u) << 8 * byte;
            }
            out[word] = packed;
        }
    }
    own.code_offsets[slot] = -(norm / 2);
    // The margin covers this kernel's own float32 rounding.
    const int bits = warp_max(__float_as_int(own.code_errors[slot] = sqrtf(error_sq) + 0x1p-7f));
    if (lane() == 0 && bits > load_volatile(own.max_code_error)) atomicMax(own.max_code_error, bits);
}
