// A random walk on a graph of neighbours. _cells/protocol.py specifies the results. Sums are of
// integers, so the order of a node's edges changes nothing.

constexpr int COLUMNS = 8;  // the width of the values is a multiple of this
constexpr unsigned FULL_WEIGHT = 0x7fffffff;

// A thread for each of the `size` entries of a table. It advances the place of the node that the
// entry names and, unless `sources` is null, writes there the node whose entry it is.
extern "C" __global__ void reverse_edges(const int* table, long long size, long long count,
                                         unsigned long long* places, int* sources) {
    if (thread_number() >= size) return;
    const unsigned long long place = atomicAdd(places + table[thread_number()], 1ULL);
    if (sources) sources[place] = (int)(thread_number() / count);
}

__device__ inline int weight_of(const int* ours, const int* theirs, int width, int softness) {
    int sum = softness;
    for (int at = 0; at < width / 4; ++at) {
        const int4 a = ((const int4*)ours)[at], b = ((const int4*)theirs)[at];
        const int x = a.x - b.x, y = a.y - b.y, z = a.z - b.z, w = a.w - b.w;
        sum += x * x + y * y + z * z + w * w;
    }
    return FULL_WEIGHT / sum;
}

// A warp for each of `n` nodes, so that a hub's edges are shared out. It takes 32 edges at a time.
// Each lane weighs one, and then each group of `COLUMNS` lanes reads a node's values in one sector.
extern "C" __global__ void average(const int* table, const long long* starts, const int* sources,
                                   long long n, long long count, const int* values, long long width,
                                   const int* own, long long softness, int* out) {
    const long long node = thread_number() / LEAF;
    if (node >= n) return;
    const int *forward = table + node * count, *backward = sources + starts[node];
    const long long degree = count + starts[node + 1] - starts[node];
    for (int column = lane() % COLUMNS; column < width; column += COLUMNS) {
        long long sum = 0, total = 0;
        for (long long first = 0; first < degree; first += LEAF) {
            const long long edge = first + lane();
            int other = 0, weight = 0;
            if (edge < degree) {
                other = edge < count ? forward[edge] : backward[edge - count];
                const int* theirs = values + other * width;
                weight = own ? weight_of(own + node * width, theirs, width, softness) : 1;
            }
            int weights = 0;  // of 8 edges, which cannot overflow unless `softness` is tiny
#pragma unroll
            for (int turn = 0; turn < COLUMNS; ++turn) {
                const int at = turn * (LEAF / COLUMNS) + lane() / COLUMNS;
                const int share = shuffle(weight, at), source = shuffle(other, at);
                sum += (long long)share * values[(long long)source * (int)width + column];
                weights += share;
            }
            total += weights;
        }
#pragma unroll
        for (int step = COLUMNS; step < LEAF; step *= 2) {
            sum += __shfl_xor_sync(FULL_MASK, sum, step);
            total += __shfl_xor_sync(FULL_MASK, total, step);
        }
        if (lane() < COLUMNS) out[node * width + column] = (int)rint((double)sum / (double)total);
    }
}

// A thread for each of `n` pairs.
extern "C" __global__ void measure_pairs(Points points, const int* first, const int* second,
                                         long long n, double* out) {
    const long long pair = thread_number();
    if (pair < n) out[pair] = squared_distance(points, first[pair], points, second[pair]);
}
