// The product kernel of a sweep (see sweep.cuh), built as a matrix multiply is.
//
// A block takes a "tile" of 4 leaves of queries, one for each warp, and a span of target leaves. It
// lists the target leaves that some warp cannot rule out by their boxes. It then streams their
// codes through shared memory, a tile at a time, past the queries' codes in registers.

constexpr int THREADS = 128;
constexpr int TILE = THREADS / LEAF;
constexpr int MAX_SPAN = LEAF * LEAF;
constexpr int STEP_CHUNKS = 2;     // copied, and multiplied, between two barriers
constexpr int RESIDENT_STEPS = 2;  // for later steps, the queries' codes are read for each tile
constexpr int BUFFERS = 3;         // one is multiplied while two are being copied

// Rectangles of leaves, each cut into blocks of TILE query leaves by `span` target leaves.
struct TileRanges {
    const int* ranges;  // (range; first block, query begin, query end, target begin, target end)
    long long size;
    long long span;
    int* progress;      // by warp: the first target leaf that a full queue has left undone, or NONE
    long long resumes;  // if not 0, only that work is done
};

struct alignas(16) Buffer {
    int codes[TILE][STEP_CHUNKS * CHUNK_WORDS];
    int offsets[TILE][LEAF];
};

struct alignas(16) BlockMemory {
    Buffer buffers[BUFFERS];
    unsigned short listed[MAX_SPAN + TILE];  // (index in the span) * 16 + the warps that need it
    unsigned needed[TILE][MAX_SPAN / LEAF];  // by warp: a bit for each leaf of the span
};

__shared__ BlockMemory memory;

// Copies of 16 bytes to shared memory. `await_copies` ends all but the last committed group.
#if __CUDA_ARCH__ >= 800
__device__ inline void start_copy(int* to, const int* from) {
    asm volatile("cp.async.cg.shared.global [%0], [%1], 16;" ::"r"(
                     (unsigned)__cvta_generic_to_shared(to)),
                 "l"(__cvta_generic_to_global(from))
                 : "memory");
}
__device__ inline void commit_copies() { asm volatile("cp.async.commit_group;" ::: "memory"); }
__device__ inline void await_copies() { asm volatile("cp.async.wait_group 1;" ::: "memory"); }
#endif

#if __CUDA_ARCH__ >= 800 || defined(SIMULATED_COPIES)
struct Copy {
    __device__ void start(int* to, const int* from) { start_copy(to, from); }
    __device__ void finish(int*) const {}
};
#else
// With no cp.async a copy passes through registers, and a warp stalls at the store until the load
// has arrived. So the products of a step come between `start` and `finish`.
struct Copy {
    int4 value = {};

    __device__ void start(int*, const int* from) { value = *(const int4*)from; }
    __device__ void finish(int* to) const { *(int4*)to = value; }
};
__device__ inline void commit_copies() {}
__device__ inline void await_copies() {}
#endif

__device__ inline int warp_in_block() { return threadIdx.x / LEAF; }

// The block's query leaf for this warp (NONE if it has none), and its span of target leaves.
struct BlockShare {
    int leaf, begin, end;

    __device__ explicit BlockShare(const TileRanges& work) {
        int low = 0;
        for (int high = (int)work.size; high - low > 1;) {
            const int middle = (low + high) / 2;
            if (work.ranges[5 * middle] <= (int)blockIdx.x) low = middle;
            else high = middle;
        }
        // Consecutive blocks take the same span, so that it stays in the cache.
        const int* range = work.ranges + 5 * low;
        const unsigned index = blockIdx.x - range[0],
                       tiles = (range[2] - range[1] + TILE - 1) / TILE;
        leaf = range[1] + index % tiles * TILE + warp_in_block();
        if (leaf >= range[2]) leaf = NONE;
        begin = range[3] + index / tiles * (int)work.span;
        end = lesser(begin + (int)work.span, range[4]);
    }
};

// Sets this warp's bits of `memory.needed`: the target leaves from `first` on that it needs.
__device__ inline void mark_needed(const PointSet& queries, const Tree& tree, const Sweep& sweep,
                                   const int* target_sets, const BlockShare& share, int first) {
    unsigned* needed = memory.needed[warp_in_block()];
    needed[lane()] = 0;
    __syncwarp();
    const int leaf = share.leaf, end = sweep.symmetric && leaf < share.end ? leaf + 1 : share.end;
    if (first >= end) return;
    const unsigned active = sweep.active[leaf],
                   members = sweep.symmetric ? queries.members[leaf] : active;
    if (members == 0) return;
    Box box;
#pragma unroll
    for (int column = 0; column < DIMS; ++column) {
        const int index = has(members, lane()) ? lane() : first_bit(members);
        const float x = queries.coords[coord_index(leaf * LEAF + index, column)];
        box.low[column] = warp_min(x), box.high[column] = warp_max(x);
    }
    const float limit = sweep.box_limits[leaf];
    const int set = target_sets ? sweep.query_sets[leaf] : -1;
#pragma unroll 1
    for (int start = share.begin; start < end; start += LEAF) {
        const int target = start + lane();
        const unsigned bits =
            ballot(first <= target && target < end && tree.targets.members[target] &&
                   (active || sweep.active[target]) && (set < 0 || target_sets[target] != set) &&
                   box.dist_sq(tree, target) <= limit);
        if (lane() == 0) needed[(start - share.begin) / LEAF] = bits;
    }
}

// Fills `memory.listed` in order, and pads it to whole tiles. Returns the number of tiles.
__device__ inline int list_needed() {
    unsigned any = 0;
#pragma unroll
    for (int warp = 0; warp < TILE; ++warp) any |= memory.needed[warp][lane()];
    int size = 0;
#pragma unroll 1
    for (unsigned words = ballot(any); words; words &= words - 1) {
        const int word = first_bit(words);
        const unsigned bits = shuffle(any, word);
        if (word % TILE == warp_in_block() && has(bits, lane())) {
            int entry = (word * LEAF + lane()) << TILE;
#pragma unroll
            for (int warp = 0; warp < TILE; ++warp)
                entry |= has(memory.needed[warp][word], lane()) << warp;
            memory.listed[size + lanes_before(bits)] = entry;
        }
        size += __popc(bits);
    }
    if (threadIdx.x < TILE) memory.listed[size + threadIdx.x] = 0;
    return (size + TILE - 1) / TILE;
}

// One lane's copies into a buffer. Those that were not started store zeros, which nothing reads.
struct Copies {
    static constexpr int STRIDE = 4 * LEAF;  // in words, between a lane's copies of codes
    Buffer& buffer;
    Copy codes[STEP_CHUNKS * CHUNK_WORDS / STRIDE], offsets;

    __device__ int* codes_at(int word) const { return buffer.codes[warp_in_block()] + 4 * lane() + word; }
    __device__ int* offsets_at() const { return buffer.offsets[warp_in_block()] + 4 * lane(); }

    __device__ void finish() const {
#pragma unroll
        for (int word = 0; word < STEP_CHUNKS * CHUNK_WORDS; word += STRIDE)
            codes[word / STRIDE].finish(codes_at(word));
        if (lane() < LEAF / 4) offsets.finish(offsets_at());
    }
};

// The ring of buffers. Each warp copies one leaf of a tile of targets, two steps ahead of its use.
struct Stream {
    const Projection& targets;
    int first_leaf, tiles;
    int tile = 0, chunk = 0, filling = 0;

    // The caller must finish the copies before the next barrier.
    __device__ Copies copy_next() {
        Copies copies{memory.buffers[filling]};
        if (tile < tiles) {
            const int chunks = (int)targets.chunks;
            const int leaf = first_leaf + (memory.listed[tile * TILE + warp_in_block()] >> TILE);
            const int* from =
                targets.codes + ((long long)leaf * chunks + chunk) * CHUNK_WORDS + 4 * lane();
#pragma unroll
            for (int word = 0; word < STEP_CHUNKS * CHUNK_WORDS; word += Copies::STRIDE)
                if (word < CHUNK_WORDS || chunk + 1 < chunks)
                    copies.codes[word / Copies::STRIDE].start(copies.codes_at(word), from + word);
            if (chunk == 0 && lane() < LEAF / 4)
                copies.offsets.start(copies.offsets_at(),
                                     targets.code_offsets + leaf * LEAF + 4 * lane());
            if ((chunk += STEP_CHUNKS) >= chunks) chunk = 0, ++tile;
        }
        commit_copies();
        filling = filling + 1 == BUFFERS ? 0 : filling + 1;
        return copies;
    }

    // Called by all threads. The buffer of the step before is free once they are past the barrier.
    template <class Use>
    __device__ void with_next(Use use) {
        await_copies();
        __syncthreads();  // every warp's copy has arrived
        const Copies copies = copy_next();
        use(memory.buffers[filling]);
        copies.finish();
    }
};

// A warp's way into the queue. It keeps one bucket open, so that most survivors need no atomic.
struct Appender {
    const Sweep& sweep;
    int bucket = 0, used = LEAF;

    __device__ static int reserve(int* count) {
        return shuffle(lane() == 0 ? atomicAdd(count, 1) : 0, 0);
    }

    __device__ void close() {
        if (lane() >= used) bucket_at(sweep, bucket)[lane()] = {NONE, NONE};
        used = LEAF;
    }

    // Adds all the `bits` (as from `find_survivors`) of two leaves. If the queue is full, it adds
    // none and returns false.
    __device__ bool add(int leaf, int target_leaf, unsigned bits) {
        const int total = warp_sum(__popc(bits));
        if (total == 0) return true;
        if (total > LEAF || (sweep.symmetric && leaf == target_leaf)) {
            if (reserve(sweep.counts + 2) >= sweep.max_dense) return false;
            const int index = reserve(sweep.counts);
            if (index >= sweep.capacity) return false;
            if (lane() == 0) *bucket_at(sweep, index) = {~leaf, target_leaf};
            return true;
        }
        if (used + total > LEAF) {
            close();
            if ((bucket = reserve(sweep.counts)) >= sweep.capacity) return false;
            used = 0;
        }
        for (unsigned lanes; (lanes = ballot(bits)); bits &= bits - 1, used += __popc(lanes))
            if (bits)
                bucket_at(sweep, bucket)[used + lanes_before(lanes)] = {
                    leaf * LEAF + query_of_row(first_bit(bits) / 8),
                    target_leaf * LEAF + lane() % 4 * 8 + first_bit(bits) % 8};
        return true;
    }
};

// A mask of a leaf of targets, in the order of the bits of `find_survivors`.
__device__ inline unsigned target_bits(unsigned mask) {
    return (mask >> lane() % 4 * 8 & 255) * 0x01010101;
}

// Queues the pairs in `work` whose codes may be near. `target_sets` (null: none) are like the
// sweep's `query_sets`: two leaves of one set are skipped.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
multiply_tiles(PointSet queries, Tree tree, Sweep sweep, TileRanges work, const int* target_sets) {
    const BlockShare share(work);
    int* progress = work.progress + warp_number();
    int undone = share.leaf == NONE ? NONE : work.resumes ? *progress : share.begin;
    // Once the queue is full, the blocks that have not started leave at once.
    bool stopped = ballot(load_volatile(sweep.counts) > sweep.capacity ||
                          load_volatile(sweep.counts + 2) > sweep.max_dense);
    mark_needed(queries, tree, sweep, target_sets, share, stopped ? NONE : undone);
    if (!stopped) undone = NONE;
    __syncthreads();
    const int tiles = list_needed(), chunks = (int)queries.projection.chunks;
    __syncthreads();  // the list is whole
    if (tiles == 0) {
        if (lane() == 0) *progress = undone;
        return;
    }
    Stream stream{tree.targets.projection, share.begin, tiles};
    stream.copy_next().finish(), stream.copy_next().finish();

    const int leaf = share.leaf == NONE ? 0 : share.leaf;
    const int* codes = queries.projection.codes + (long long)leaf * chunks * CHUNK_WORDS;
    Fragment resident[RESIDENT_STEPS][STEP_CHUNKS];
#pragma unroll
    for (int chunk = 0; chunk < RESIDENT_STEPS * STEP_CHUNKS; ++chunk)
        if (chunk < chunks)
            resident[chunk / STEP_CHUNKS][chunk % STEP_CHUNKS].load(codes + chunk * CHUNK_WORDS);
    int min_products[4];
    unsigned active_bits = 0;
#pragma unroll
    for (int i = 0; i < 4; ++i) {
        min_products[i] = sweep.min_products[leaf * LEAF + query_of_row(i)];
        if (has(sweep.active[leaf], query_of_row(i))) active_bits |= 255u << 8 * i;
    }

    Appender queue{sweep};
#pragma unroll 1
    for (int tile = 0; tile < tiles; ++tile) {
        // Bit 16j: this warp needs leaf j of the tile.
        const unsigned long long needed =
            stopped ? 0
                    : ((const unsigned long long*)memory.listed)[tile] >> warp_in_block() &
                          0x0001000100010001;
        Products sums[TILE];
        const auto step = [&](const Fragment (&own)[STEP_CHUNKS], int chunk, bool is_first) {
            stream.with_next([&](const Buffer& buffer) {
                if (!needed) return;
#pragma unroll
                for (int k = 0; k < STEP_CHUNKS; ++k) {
                    if (k && chunk + k >= chunks) break;
#pragma unroll
                    for (int j = 0; j < TILE; ++j) {
                        if (is_first && k == 0) start_sums(buffer.offsets[j], sums[j]);
                        Fragment other;
                        other.load(buffer.codes[j] + k * CHUNK_WORDS);
                        multiply(own[k], other, sums[j]);
                    }
                }
            });
        };
#pragma unroll
        for (int at = 0; at < RESIDENT_STEPS; ++at)
            if (at == 0 || at * STEP_CHUNKS < chunks) step(resident[at], at * STEP_CHUNKS, at == 0);
#pragma unroll 1
        for (int chunk = RESIDENT_STEPS * STEP_CHUNKS; chunk < chunks; chunk += STEP_CHUNKS) {
            Fragment own[STEP_CHUNKS];
#pragma unroll
            for (int k = 0; k < STEP_CHUNKS; ++k)
                own[k].load(codes + lesser(chunk + k, chunks - 1) * CHUNK_WORDS);
            step(own, chunk, false);
        }
        if (!needed) continue;

        COUNT_DISTANCES(TILE * LEAF);
#pragma unroll
        for (int j = 0; j < TILE; ++j) {
            unsigned bits;
            if (!find_survivors(sums[j], min_products, bits) || !(needed >> 16 * j & 1) || stopped)
                continue;
            const int target = share.begin + (memory.listed[tile * TILE + j] >> TILE);
            bits &= target_bits(tree.targets.members[target]) &
                    (active_bits | (sweep.symmetric ? target_bits(sweep.active[target]) : 0));
            if (!queue.add(leaf, target, bits)) stopped = true, undone = target;
        }
    }
    queue.close();
    if (lane() == 0) *progress = undone;
}
