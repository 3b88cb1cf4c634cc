// Wide data: turning rows to their principal axes, and rounding those to int8 codes.
//
// A turn keeps distances and a clip only shortens them. So for codes a and b of rows x and y,
// |a - b| <= d(x, y) + e(x) + e(y), with e the distance from a code to what it rounds. That is
// measured for each row, and a product of integers is exact: nothing is assumed of how it is
// summed.

constexpr int THREADS = 128;
constexpr int BLOCKS = 3;    // to fit on a multiprocessor, which caps the registers
constexpr int COLUMNS = 16;  // staged at a time
constexpr int FEW = 96;      // pairs of a tile that are quicker one by one than with all the others

// A warp's own. The padding spreads each access pattern over the banks.
struct alignas(16) Tile {
    union {
        float staged[2][COLUMNS][LEAF + 4];
        float table[LEAF][LEAF + 1];
    };
    int rows[2][LEAF];  // ours, then theirs
    unsigned short pairs[FEW];
};

__shared__ Tile tiles[THREADS / LEAF];

__device__ inline Tile& own_tile() { return tiles[threadIdx.x / LEAF]; }

// Sets table[i][j] to the sum over columns of `term(prepare(x), y)`, for x in row rows[0][i] of
// `ours` and y in row rows[1][j] of `theirs`. Each lane sums a patch of 4 by 8.
template <class Prepare, class Term>
__device__ inline void fill_table(const float* ours, const float* theirs, int width,
                                  Prepare prepare, Term term) {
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
                prepare(ours[(long long)tile.rows[0][i] * width + column], column);
            tile.staged[1][own][i] = theirs[(long long)tile.rows[1][i] * width + column];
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

// x -> clip((x - centre) * units) @ basis, for the floats of a frame.
struct Turn {
    const float* centre;
    const float* basis;  // an axis to a row, with rows of zeros up to a multiple of 32
    long long width;
    double units;
    double limit;
};

struct Centring {
    const float* centre;
    float units, limit;

    __device__ explicit Centring(const Turn& turn)
        : centre(turn.centre), units(narrow(turn.units)), limit(narrow(turn.limit)) {}

    __device__ float operator()(float x, int column) const {
        return fmaxf(-limit, fminf((x - centre[column]) * units, limit));
    }
};

// This lane's `row` on 32 of the axes.
__device__ inline const float* turned(const float* floats, int row, const Turn& turn, int chunk) {
    Tile& tile = own_tile();
    tile.rows[0][lane()] = row, tile.rows[1][lane()] = chunk * LEAF + lane();
    fill_table(floats, turn.basis, (int)turn.width, Centring(turn),
               [](float x, float y) { return x * y; });
    return tile.table[lane()];
}

// By row: its first WIDTH axes, and its two `lengths`.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS) turn_rows(const float* floats,
                                                                        long long n, Turn turn,
                                                                        float* leading,
                                                                        float* lengths) {
    if (thread_number() - lane() >= n) return;
    const long long row = lesser(thread_number(), n - 1);
    const float* axes = turned(floats, (int)row, turn, 0);
    if (thread_number() >= n) return;
#pragma unroll
    for (int axis = 0; axis < WIDTH; ++axis) leading[row * WIDTH + axis] = axes[axis];
    const Centring centring(turn);
    float plain = 0, centred = 0;
#pragma unroll 4
    for (int column = 0; column < (int)turn.width; ++column) {
        const float x = floats[row * turn.width + column], y = centring(x, column);
        plain += x * x, centred += y * y;
    }
    lengths[2 * row] = sqrtf(plain), lengths[2 * row + 1] = sqrtf(centred);
}

// Makes what the sketch of `whole` has for its codes. `worst` starts at zero.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS) encode_leaves(Cloud whole, Turn turn,
                                                                            int* codes, int* halves,
                                                                            float* errors,
                                                                            int* worst) {
    if (warp_number() >= leaf_count(whole)) return;
    const int slot = (int)thread_number(),
              row = whole.rows[lesser((long long)slot, whole.size - 1)];
    const float per_step = 1 / narrow(whole.sketch.step);
    int norm = 0;
    float missed = 0;
#pragma unroll 1
    for (int chunk = 0; chunk < (int)whole.sketch.chunks; ++chunk) {
        const float* axes = turned(whole.sketch.floats, row, turn, chunk);
        int* out = codes + code_index(whole.sketch, slot) + (long long)chunk * 8 * LEAF;
#pragma unroll 1
        for (int word = 0; word < 8; ++word) {
            unsigned packed = 0;
#pragma unroll
            for (int byte = 0; byte < 4; ++byte) {
                const float exact = fmaxf(-127.0f, fminf(axes[4 * word + byte] * per_step, 127.0f));
                const int code = (int)rintf(exact);
                missed += (exact - code) * (exact - code), norm += code * code;
                packed |= (code & 255u) << 8 * byte;
            }
            out[word] = packed;
        }
    }
    halves[slot] = -(norm / 2);
    // The margin is for the roundings of this very kernel.
    const int bits = warp_max(__float_as_int(errors[slot] = sqrtf(missed) + 0x1p-7f));
    if (lane() == 0 && bits > peek(worst)) atomicMax(worst, bits);
}
