// Many dimensions: a block takes 64 queries through a span of targets, 64 at a time.
//
// Each thread sums a 4 x 4 patch of squared differences from shared memory. Unlike norms minus a
// dot product, such a sum keeps its precision at any offset and only grows, so a tile is dropped as
// soon as all its pairs are too far. Shadows are stored by row.

constexpr int THREADS = 256;
constexpr int BLOCKS = 2;  // to fit on a multiprocessor, which caps the registers
constexpr int SIDE = 64;
constexpr int PATCH = 4;
constexpr int COLUMNS = 16;  // staged at a time

// Items first to last - 1 of a list of slots. A null list is every slot.
struct Targets {
    Cloud cloud;
    const int* slots;
    long long first;
    long long last;
    long long span;    // targets for one block
    long long nearby;  // if not 0, each block takes only the span around its own queries' slots
};

// The padding spreads each access pattern over the banks.
struct alignas(16) Tile {
    float ours[COLUMNS][SIDE + PATCH], theirs[COLUMNS][SIDE + PATCH];
    float estimates[SIDE][SIDE + 1];
    float outer[SIDE];  // -1 for a query that wants nothing of this tile
    int our_rows[SIDE], their_rows[SIDE], their_slots[SIDE];
};

__shared__ Tile tile;

__device__ inline int target_slot(const Targets& targets, long long item) {
    return targets.slots ? targets.slots[item] : (int)item;
}

// The first item of the span that has `slot` in its middle. The list must be ascending.
__device__ inline long long span_around(const Targets& targets, int slot) {
    long long low = targets.first, high = targets.last;
    while (low < high) {
        const long long middle = (low + high) / 2;
        if (target_slot(targets, middle) < slot) low = middle + 1;
        else high = middle;
    }
    return greater(targets.first, low - targets.span / 2);
}

// Fills tile.estimates, unless no pair can be near. Every thread of the block must call it.
__device__ inline bool measure_tile(const float* ours, const float* theirs, long long width) {
    const int across = threadIdx.x % COLUMNS, down = threadIdx.x / COLUMNS;
    float sums[PATCH][PATCH] = {};
    COUNT_DISTANCES(PATCH * PATCH);
    for (long long start = 0; start < width; start += COLUMNS) {
        const long long column = start + across;
#pragma unroll
        for (int i = down; i < SIDE; i += THREADS / COLUMNS) {
            tile.ours[across][i] = column < width ? ours[tile.our_rows[i] * width + column] : 0;
            tile.theirs[across][i] = column < width ? theirs[tile.their_rows[i] * width + column] : 0;
        }
        __syncthreads();  // the columns are staged
#pragma unroll 4
        for (int k = 0; k < COLUMNS; ++k) {
            const float4 a = *(const float4*)&tile.ours[k][PATCH * down];
            const float4 b = *(const float4*)&tile.theirs[k][PATCH * across];
            const auto add = [&](float (&line)[PATCH], float x) {
                line[0] += (x - b.x) * (x - b.x);
                line[1] += (x - b.y) * (x - b.y);
                line[2] += (x - b.z) * (x - b.z);
                line[3] += (x - b.w) * (x - b.w);
            };
            add(sums[0], a.x);
            add(sums[1], a.y);
            add(sums[2], a.z);
            add(sums[3], a.w);
        }
        bool hope = false;
#pragma unroll
        for (int i = 0; i < PATCH; ++i)
            hope |= fminf(fminf(sums[i][0], sums[i][1]), fminf(sums[i][2], sums[i][3])) <=
                    tile.outer[PATCH * down + i];
        if (!__syncthreads_or(hope)) return false;
    }
#pragma unroll
    for (int i = 0; i < PATCH; ++i)
#pragma unroll
        for (int j = 0; j < PATCH; ++j) tile.estimates[PATCH * down + i][PATCH * across + j] = sums[i][j];
    __syncthreads();  // the estimates are whole
    return true;
}

// Offers `start(probe)` the targets in slots below `ceiling(slot)`, and maybe others.
// The first 64 threads each own a query. A ragged tile repeats its last query or target.
template <class Start, class Ceiling>
__device__ inline void search(const Queries& queries, const Targets& targets, Start start,
                              Ceiling ceiling) {
    // Neighbouring blocks share a span, which so stays in the cache.
    const long long strips = (queries.last - queries.first + SIDE - 1) / SIDE;
    const long long base = queries.first + blockIdx.x % strips * SIDE;
    const int lane = threadIdx.x % SIDE;
    const bool loads = threadIdx.x < SIDE, owns = loads && base + lane < queries.last;
    const long long item = lesser(base + lane, queries.last - 1), width = queries.cloud.points.width;
    const int slot = query_slot(queries, item);

    float norm = 0;
    if (owns && queries.cloud.rounded) {
        const float* shadow = queries.cloud.shadows + queries.cloud.rows[slot] * width;
        for (long long column = 0; column < width; ++column) norm += shadow[column] * shadow[column];
    }
    const Probe probe(queries, targets.cloud, item, slot, norm);
    auto stage = start(probe);
    using Kind = decltype(stage);
    if (loads) tile.our_rows[lane] = probe.row;

    const long long first =
        targets.nearby
            ? span_around(targets, query_slot(queries, lesser(base + SIDE / 2, queries.last - 1)))
            : targets.first + blockIdx.x / strips * targets.span;
    const long long last = lesser(first + targets.span, targets.last);
    for (long long at = first; at < last; at += SIDE) {
        const int size = (int)lesser(last - at, (long long)SIDE), head = target_slot(targets, at);
        const bool wants = owns && stage.live() && head < ceiling(slot);
        // Also keeps the next writes away from threads that still read the last tile.
        if (!__syncthreads_or(wants)) break;
        bool apart = false;
        if (loads) {
            const int target = target_slot(targets, at + lesser(lane, size - 1));
            tile.their_slots[lane] = target;
            tile.their_rows[lane] = targets.cloud.rows[target];
            tile.outer[lane] = wants ? stage.band.outer : -1;
            if constexpr (Kind::JOINS)
                apart = !stage.joined(target, head) || (wants && !stage.joined(slot, head));
        }
        if (!__syncthreads_or(apart || !Kind::JOINS)) continue;
        if (!measure_tile(queries.cloud.shadows, targets.cloud.shadows, width) || !wants) continue;

        const float* estimates = tile.estimates[lane];
        int best = -1;
        if constexpr (Kind::BEST_FIRST) {
            best = 0;
            for (int j = 1; j < size; ++j)
                if (estimates[j] < estimates[best]) best = j;
            if (estimates[best] <= stage.band.outer) stage.meet(tile.their_slots[best], estimates[best]);
        }
#pragma unroll 1
        for (int j = 0; j < size && stage.live(); ++j)
            if (j != best && estimates[j] <= stage.band.outer) stage.meet(tile.their_slots[j], estimates[j]);
    }
    if (owns) stage.finish();
}
