// A fit in cells: the int8 codes that choose cells, k-means on them, the rows of each cell, and the
// neighbours of probes. _cells/protocol.py specifies the results. The searches within cells are the
// kernels of stages.cu, with a `PairTest`.
//
// These codes are of the stored columns, unlike a `Projection`'s, and are kept row by row.

constexpr int CENTRE_LEAVES = 2;  // multiplied with a chunk of rows while that is staged

// A thread for each word of the codes of `n` of `rows` (null: all).
extern "C" __global__ void quantise(Points points, const long long* rows, long long n,
                                    const double* centre, double scale, long long words,
                                    int* codes) {
    const long long item = thread_number() / words, first = thread_number() % words * 4;
    if (item >= n) return;
    unsigned packed = 0;
    for (int byte = 0; byte < 4 && first + byte < points.width; ++byte) {
        const double x = coordinate(points, rows ? rows[item] : item, first + byte);
        const double scaled = __dmul_rn(x - centre[first + byte], scale);
        packed |= ((int)rint(greater(-127.0, lesser(scaled, 127.0))) & 255u) << 8 * byte;
    }
    codes[thread_number()] = packed;
}

// A thread for each column of `n` codes. It adds that to the sum of the code's label.
extern "C" __global__ void add_codes(const int* codes, long long n, long long words,
                                     const int* labels, int* sums) {
    const long long item = thread_number() / (4 * words), column = thread_number() % (4 * words);
    if (item >= n) return;
    const int value = (signed char)(codes[thread_number() / 4] >> column % 4 * 8);
    atomicAdd(sums + labels[item] * 4 * words + column, value);
}

// A warp for each of `n` pairs: the d^2 between a row of `ours` and its entry of `others` in `theirs`.
extern "C" __global__ void measure_codes(const int* ours, const long long* rows, const int* theirs,
                                         const int* others, long long n, long long words, int* out) {
    const long long pair = warp_number();
    if (pair >= n) return;
    int norms = 0, product = 0;
    for (int at = lane(); at < words; at += LEAF) {
        const int a = ours[rows[pair] * words + at], b = theirs[others[pair] * words + at];
        norms = add_products(a, a, add_products(b, b, norms));
        product = add_products(a, b, product);
    }
    const int total = warp_sum(norms - 2 * product);
    if (lane() == 0) out[pair] = total;
}

// The entries of a table, as members of numbered lists: one for each cell and side.
struct Lists {
    const int* table;
    long long n;
    long long p;
    const signed char* sides;  // by row: 0 or 1, or -1 to leave it out; null is 0 for all
    long long per_column;   // added to an entry for each column before it
    long long first;        // the cell of lists 0 and 1
    long long size;         // cells
};

// A thread for each entry. It advances its list's place and, unless `out` is null, writes there its
// row's entry of `values` (null: the row). The order within a list is arbitrary.
extern "C" __global__ void fill_lists(Lists lists, int* places, const int* values, int* out) {
    const long long row = thread_number() / lists.p, column = thread_number() % lists.p;
    if (row >= lists.n) return;
    const int entry = lists.table[thread_number()], side = lists.sides ? lists.sides[row] : 0;
    const long long cell = entry + column * lists.per_column - lists.first;
    if (entry < 0 || side < 0 || cell < 0 || cell >= lists.size) return;
    const int place = atomicAdd(places + 2 * cell + side, 1);
    if (out) out[place] = values ? values[row] : (int)row;
}

// Centres in leaves, stored as a `Projection`'s codes are. Each bucket starts a new leaf.
struct PackedCentres {
    int* codes;
    int* offsets;             // by position: minus half the squared norm, rounded towards 0
    int* odd;                 // by position: that norm's lowest bit
    const int* starts;        // by bucket: its first centre; one more entry ends the last
    const int* first_leaves;  // likewise
    long long chunks;
};

// A warp for each of `n` positions, which gets the code of its entry of `by_position`.
extern "C" __global__ void pack_centres(const int* codes, const int* by_position, long long n,
                                        PackedCentres out) {
    const long long position = warp_number(), words = 8 * out.chunks;
    if (position >= n) return;
    int* to = out.codes + position / LEAF * LEAF * words + 8 * code_place(position % LEAF);
    int norm = 0;
    for (int at = lane(); at < words; at += LEAF) {
        const int word = to[at / 8 * CHUNK_WORDS + at % 8] = codes[by_position[position] * words + at];
        norm = add_products(word, word, norm);
    }
    norm = warp_sum(norm);
    if (lane() == 0) out.offsets[position] = -(norm / 2), out.odd[position] = norm % 2;
}

// Keys are (d^2 less a constant of the row) * 2^32 + centre. Lane k holds the row's k-th least, and
// any lane may offer a new one. Returns the last of the first `count`.
__device__ inline long long insert_keys(long long* keys, int count, long long offered) {
    long long own = lane() < count ? keys[lane()] : 0x7fffffffffffffff;
    long long last = shuffle(own, count - 1);
    for (unsigned lanes = FULL_MASK; (lanes &= ballot(offered < last)); lanes &= lanes - 1) {
        const long long key = shuffle(offered, first_bit(lanes));
        const long long before = shuffle(own, greater(lane() - 1, 0));
        own = lesser(own, lane() ? greater(before, key) : key);
        last = shuffle(own, count - 1);
    }
    if (lane() < count) keys[lane()] = own;
    return last;
}

// A warp takes a leaf of `rows` (null: all `n`), which NONE pads, and enters the centres of that
// leaf's bucket (null: 0) among their `count` keys. No row is in two leaves of one launch.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
rank_centres(const int* codes, const int* rows, long long n, const int* buckets,
             PackedCentres centres, long long* keys, long long count) {
    if (thread_number() - lane() >= n) return;
    const int listed = thread_number() >= n ? NONE : rows ? rows[thread_number()] : thread_number();
    const int row = listed == NONE ? 0 : listed, chunks = (int)centres.chunks;
    const int bucket = buckets ? buckets[warp_number()] : 0;
    const int stop = centres.starts[bucket + 1], last_leaf = centres.first_leaves[bucket + 1] - 1;
    int* shared = (int*)&own_tile();  // a chunk of the rows' codes
    // And then their sums. Its rows are by `code_place`, so that a warp writes to 32 banks.
    const auto table = (int (*)[LEAF + 1])shared;
    int worst = listed == NONE ? 0 : (int)(keys[(row + 1LL) * count - 1] >> 32);
    // A chunk of a row is two int4. Consecutive lanes stage consecutive ones, in different banks.
    const int4* sources[2];
#pragma unroll
    for (int half = 0; half < 2; ++half) {
        const long long owner = shuffle(row, code_place((half * LEAF + lane()) / 2));
        sources[half] = (const int4*)codes + 2 * owner * chunks + lane() % 2;
    }

    int leaf = centres.first_leaves[bucket];
#pragma unroll 1
    for (int first = centres.starts[bucket]; first < stop; leaf += CENTRE_LEAVES) {
        Products sums[CENTRE_LEAVES];
#pragma unroll
        for (int j = 0; j < CENTRE_LEAVES; ++j)
            start_sums(centres.offsets + lesser(leaf + j, last_leaf) * LEAF, sums[j]);
#pragma unroll 1
        for (int chunk = 0; chunk < chunks; ++chunk) {
            __syncwarp();
#pragma unroll
            for (int half = 0; half < 2; ++half)
                ((int4*)shared)[half * LEAF + lane()] = sources[half][2 * chunk];
            __syncwarp();  // the chunk is staged
            Fragment own, other;
            own.load(shared);
#pragma unroll
            for (int j = 0; j < CENTRE_LEAVES; ++j) {
                if (leaf + j > last_leaf) break;
                other.load(centres.codes + ((long long)(leaf + j) * chunks + chunk) * CHUNK_WORDS);
                multiply(own, other, sums[j]);
            }
        }
#pragma unroll
        for (int j = 0; j < CENTRE_LEAVES; ++j, first += LEAF) {
            if (first >= stop) break;
            int min_products[4];
#pragma unroll
            for (int i = 0; i < 4; ++i)
                min_products[i] = shuffle(listed == NONE ? NONE : -(worst >> 1), query_of_row(i));
            unsigned bits, lanes = 0;
            if (!find_survivors(sums[j], min_products, bits)) continue;
            __syncwarp();
#pragma unroll
            for (int i = 0; i < 4; ++i) {
                lanes |= (unsigned)((bits >> 8 * i & 255) != 0) << query_of_row(i);
#pragma unroll
                for (int t = 0; t < 8; ++t)
                    table[8 * i + lane() / 4][lane() % 4 * 8 + t] = sums[j][i][t];
            }
            lanes = warp_reduce(lanes, [](unsigned a, unsigned b) { return a | b; });
            __syncwarp();  // the table is whole
            const int odd = centres.odd[(leaf + j) * LEAF + lane()], centre = first + lane();
#pragma unroll 1
            for (; lanes; lanes &= lanes - 1) {
                const int owner = first_bit(lanes);
                const long long score = odd - 2LL * table[code_place(owner)][lane()];
                const long long key = centre < stop ? score * (1LL << 32) + centre : 0x7fffffffffffffff;
                const long long last = insert_keys(keys + shuffle(row, owner) * count, count, key);
                if (lane() == owner) worst = (int)(last >> 32);
            }
        }
    }
}

struct ListPairs : Stage {
    const Query& query;
    Ball ball;
    int* pairs;
    long long capacity;
    unsigned long long* size;

    __device__ void add(int target) const {
        const long long at = atomicAdd(size, 1ULL);
        if (at >= capacity) return;
        pairs[2 * at] = query.row, pairs[2 * at + 1] = query.target_set.rows[target];
    }

    __device__ void visit_leaf(const LeafHits& hits) const {
        for (unsigned left = hits.candidates; left; left &= left - 1)
            if (hits.near(first_bit(left), ball)) add(hits.slot_of(first_bit(left)));
    }

    __device__ bool needs(int) const { return true; }

    __device__ void visit_pair(int target, float estimate) const {
        if (query.near(target, estimate, ball)) add(target);
    }
};

// Counts the near pairs in `size`, and lists the rows of the first `capacity`. Only for a sweep: a
// traversal that is cut short and started again would list some twice.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
list_near(PointSet queries, Tree tree, WorkRange range, double radius_sq, int* pairs,
          long long capacity, unsigned long long* size) {
    search(queries, tree, range, [&](const Query& query) {
        return ListPairs{{}, query, query.ball(radius_sq), pairs, capacity, size};
    });
}
