// Spatial order: every aligned run of 2^k slots is one cell of a balanced KD-tree.
//
// Global sorts split the large cells, and then each thread block finishes one cell in shared
// memory. Sort keys hold coordinates relative to a row of the same cell, so that neither an offset
// nor an outlier wastes their bits. The order affects only speed, never a result.

constexpr int CELL_SHIFT = 10;
constexpr int CELL = 1 << CELL_SHIFT;
constexpr int CELL_THREADS = 256;

// The column with the largest mean absolute deviation among the 32 lanes' rows.
__device__ inline int widest_column(const Points& points, int row) {
    int widest = 0;
    double most = -1;
#pragma unroll 1
    for (int column = 0; column < (int)points.width; ++column) {
        const double x = coordinate(points, row, column);
        const double spread = warp_sum(fabs(x - __dmul_rn(warp_sum(x), 1.0 / LEAF)));
        if (spread > most) most = spread, widest = column;
    }
    return widest;
}

// This lane's index in an evenly spaced sample of `size` items.
__device__ inline long long sample_index(long long size) {
    return (2 * lane() + 1) * size / (2 * LEAF);
}

// The coordinate of `row` relative to `origin`, as an unsigned integer that sorts the same way.
__device__ inline unsigned long long sort_key(const Points& points, int row, int origin,
                                              int column) {
    const long long raw =
        __double_as_longlong(coordinate(points, row, column) - coordinate(points, origin, column));
    return raw < 0 ? ~raw : raw | 1ULL << 63;
}

// Keys of (cell, coordinate, row), so that one plain sort orders every cell along its own axis.
struct Keys {
    unsigned long long* values;
    long long n;
    long long bits;      // that hold the row number
    long long identity;  // if not 0, nothing is stored yet and each row is in its own slot
};

__device__ inline int row_at(const Keys& keys, long long slot) {
    return (int)(keys.identity ? slot : keys.values[slot] & ((1ULL << keys.bits) - 1));
}

// For each cell of 2^shift slots: the column to cut, then the row to measure from.
extern "C" __global__ void choose_axes(Points points, Keys keys, long long shift, int* axes) {
    const long long cell = warp_number(), first = cell << shift;
    if (first >= keys.n) return;
    const int row = row_at(keys, first + sample_index(lesser(keys.n - first, 1LL << shift)));
    const int column = widest_column(points, row);
    if (lane() == LEAF / 2) axes[2 * cell] = column, axes[2 * cell + 1] = row;
}

extern "C" __global__ void make_keys(Points points, Keys keys, long long shift, const int* axes) {
    const long long slot = thread_number();
    if (slot >= keys.n) return;
    const unsigned long long cell = slot >> shift;
    const int row = row_at(keys, slot), spare = (int)(keys.bits - shift);
    const unsigned long long place = sort_key(points, row, axes[2 * cell + 1], axes[2 * cell]);
    keys.values[slot] =
        (cell << 1 << (63 - spare) | place >> spare) >> keys.bits << keys.bits | row;
}

struct Cell {
    unsigned keys[CELL];  // (coordinate, index in `rows`)
    int rows[CELL];
    int axes[CELL / LEAF];  // as `choose_axes` gives them
};

__shared__ Cell cell;

// Sorts each run of `span` among the first `size` keys: a bitonic network whose every step puts the
// lesser key first, so that keys past the end never move.
__device__ inline void sort_runs(int span, int size) {
    for (int run = 2; run <= span; run *= 2) {
        for (int step = run / 2; step; step /= 2) {
            const int flip = step == run / 2 ? run - 1 : step;
#pragma unroll
            for (int offset = 0; offset < CELL / 2; offset += CELL_THREADS) {
                const int pair = offset + threadIdx.x, low = pair + (pair & -step),
                          high = low ^ flip;
                if (high >= size) continue;
                const unsigned a = cell.keys[low], b = cell.keys[high];
                if (b < a) cell.keys[low] = b, cell.keys[high] = a;
            }
            // With short steps, a warp reads only keys that it wrote itself.
            if (step > LEAF || (step == 1 && run > LEAF)) __syncthreads();
            else __syncwarp();
        }
    }
}

// Cuts each cell down to leaves. Stores the row of each slot, and the slot of each row.
extern "C" __global__ void __launch_bounds__(CELL_THREADS)
finish_order(Points points, Keys keys, int* rows, int* slots) {
    const long long first = (long long)blockIdx.x * CELL;
    const int size = (int)lesser(keys.n - first, (long long)CELL);
    const auto row_of = [&](int place) { return cell.rows[cell.keys[place] % CELL]; };
    for (int place = threadIdx.x; place < size; place += CELL_THREADS)
        cell.keys[place] = place, cell.rows[place] = row_at(keys, first + place);
    __syncthreads();

    // Up to 3 columns, the first sort splits in four, and later ones even out the shape.
    for (int shift = size > 1 ? 32 - __clz(size - 1) : 0; shift > 5;
         shift -= shift == CELL_SHIFT && points.width <= 3 ? 2 : 1) {
        for (int child = threadIdx.x / LEAF; child << shift < size; child += CELL_THREADS / LEAF) {
            const int start = child << shift;
            const int row = row_of(start + (int)sample_index(lesser(size - start, 1 << shift)));
            const int column = widest_column(points, row);
            if (lane() == LEAF / 2) cell.axes[2 * child] = column, cell.axes[2 * child + 1] = row;
        }
        __syncthreads();
        for (int place = threadIdx.x; place < size; place += CELL_THREADS) {
            const int* axis = cell.axes + 2 * (place >> shift);
            const unsigned along = sort_key(points, row_of(place), axis[1], axis[0]) >> 32;
            cell.keys[place] = along / CELL * CELL + cell.keys[place] % CELL;
        }
        __syncthreads();
        sort_runs(1 << shift, size);
    }
    for (int place = threadIdx.x; place < size; place += CELL_THREADS)
        slots[rows[first + place] = row_of(place)] = (int)(first + place);
}
