// The tree traversal that every stage uses. A warp takes one leaf of queries, one for each lane.
//
// The warp tests the 32 boxes of a group against the bounding box of its queries, one box for each
// lane. It then tests each node that passes against each query. Low- and high-dimensional data
// differ only in the `LeafFilter` that compares the queries with a leaf of targets:
//
//   set_radius        sets this lane's ball; returns the largest d^2 at which a box can matter
//   find_candidates   returns the mask of targets that may be within this lane's ball
//   refine            drops candidates that float32 proves far, and marks those it proves near;
//                     returns what that cost, in pairs
//   estimate          the float32 d^2 of a pair that `refine` kept

constexpr int MAX_LEVELS = 6;  // of a tree over 2^31 points

// Where a warp stopped. The masks have a bit for each lane: `traverse` describes them.
struct Checkpoint {
    int leaf, level, group;
    unsigned waiting[MAX_LEVELS], entered[MAX_LEVELS];
};

// One launch's share of a search: the leaves of queries in [begin, end), or those entries of
// `resumed`. A warp that reaches a limit stops, and adds to `checkpoints` or else to `unfinished`.
struct WorkRange {
    long long begin;
    long long end;
    long long max_visits;   // in nodes, nearer ones first; 0 in a sweep
    long long max_refined;  // if not 0, a limit on what `refine` has cost
    const int* resumed;     // checkpoints to go on from; null to start at the root
    long long parts;        // the warps that divide each of those, a power of 2
    long long shared;       // whether other warps may have the same queries
    int* checkpoints;       // what was found before a checkpoint is kept
    unsigned* unfinished;   // masks by leaf, of queries that must start again
    int* n_unfinished;      // counts the checkpoints, or those queries
    long long sweep_step;
    Sweep sweep;
};

// One warp's share: some `members` of a leaf of queries, and where in the tree they start.
struct WarpShare {
    int leaf;
    unsigned members;
    int top, level, group;
    unsigned waiting, entered;
    bool descended;  // whether the group is new, so that `waiting` is still to be set for it
};

__device__ inline WarpShare share_of(const PointSet& queries, const Tree& tree,
                                     const WorkRange& range) {
    const int top = (int)tree.top_level, parts = (int)range.parts;
    const long long task = range.begin + (warp_number() >> first_bit(parts));
    if (task >= range.end) return {};
    if (!range.resumed) return {(int)task, queries.members[task], top, top, 0, 0, 1u << top, true};

    const Checkpoint& from = ((const Checkpoint*)range.resumed)[task];
    WarpShare share{from.leaf, queries.members[from.leaf], top, from.level, from.group};
#pragma unroll 1
    for (int level = top, dealt = warp_number(); level >= from.level; --level) {
        // The waiting nodes are dealt out to the parts in turn, the largest first.
        const unsigned nodes = from.waiting[level];
        const bool own = ((dealt + lanes_before(nodes)) & (parts - 1)) == 0;
        share.waiting |= (unsigned)(own && has(nodes, lane())) << level;
        share.entered |= (unsigned)has(from.entered[level], lane()) << level;
        dealt += __popc(nodes);
    }
    if (!ballot(share.waiting)) share.members = 0;
    return share;
}

// The share of a warp that compares its queries with one leaf of targets.
__device__ inline WarpShare one_leaf(int query_leaf, unsigned members, int target_leaf) {
    return {query_leaf, members, 0, 0, target_leaf / LEAF, lane() == target_leaf % LEAF, 1, false};
}

__device__ inline void save_checkpoint(const WorkRange& range, int leaf, int level, int group,
                                       unsigned waiting, unsigned entered) {
    Checkpoint& to = ((Checkpoint*)range.checkpoints)[shuffle(append(range.n_unfinished, !lane()), 0)];
    if (lane() == 0) to.leaf = leaf, to.level = level, to.group = group;
#pragma unroll 1
    for (int above = level; above < MAX_LEVELS; ++above) {
        const unsigned nodes = ballot(has(waiting, above)), lanes = ballot(has(entered, above));
        if (lane() == 0) to.waiting[above] = nodes, to.entered[above] = lanes;
    }
}

// The targets of one leaf that may be neighbours of this lane's query.
struct LeafHits {
    const Query& query;
    const LeafFilter& filter;
    int leaf;
    int slot;                      // of the target that has this lane's index
    unsigned candidates, certain;  // masks: may be within the ball; surely are

    __device__ int slot_of(int target) const {
        return slot_at(query.target_set, leaf * LEAF + target);
    }

    __device__ float estimate(int target) const { return filter.estimate(leaf, lane(), target); }

    __device__ bool near(int target, const Ball& ball) const {
        return has(certain, target) || query.exact_dist_sq(slot_of(target)) <= ball.radius_sq;
    }
};

// The callbacks of a traversal. These have defaults, and each stage adds:
//
//   ball               targets outside it are not reported
//   visit_node(node)   whether this query descends into a node that its ball may touch
//   visit_leaf(hits)   handles the hits; called by all lanes together
//   finish(kept)       stores the result; other warps may do so for the same query. Unless it is
//                      `kept`, the query will meet the same targets again.
//
// A stage that can be swept (see sweep.cuh) also takes single targets, by slot:
//
//   needs(target)                  whether their distance is worth computing
//   visit_pair(target, estimate)   handles the target, given the float32 estimate of their d^2
struct Stage {
    static constexpr bool SYMMETRIC = false;  // whether a symmetric sweep can serve it
    static constexpr bool PER_QUERY = true;   // if not, visiting (a, b) does for (b, a) too

    // The query's root in the union-find; -1 if there is none.
    __device__ int set() const { return -1; }
    __device__ bool active() const { return true; }
    // The range of slots that this query needs. It may be given others too.
    __device__ int lowest_slot() const { return 0; }
    __device__ int highest_slot() const { return NONE; }
    // Called by all lanes, each with a node or NONE: whether every active query can skip that node.
    __device__ bool prunes(int, bool) { return false; }
    // Called by all lanes: the candidates whose distance is worth computing.
    __device__ unsigned select(const LeafHits& hits) { return hits.candidates; }
};

template <class MakeStage>
__device__ inline void traverse(const PointSet& queries, const Tree& tree, const WorkRange& range,
                                const WarpShare& share, MakeStage make_stage) {
    const unsigned members = share.members;
    if (members == 0) return;

    const Query query(queries, tree.targets, share.leaf, members);
    auto stage = make_stage(query);
    const auto active = [&] { return has(members, lane()) && stage.active(); };
    if (!ballot(active())) return;
    const int lowest = warp_min(stage.lowest_slot()), highest = warp_max(stage.highest_slot());
    const double reach = tree.targets.window.reach;
    LeafFilter filter(query);
    Box own_box;
#pragma unroll
    for (int column = 0; column < DIMS; ++column)
        own_box.low[column] = own_box.high[column] = query.coords[column];
    QueryBounds bounds;
    float limit;           // on the d^2 from this query to a box
    int boxed = 2 * LEAF;  // how many queries were active when `bounds.box` was last fitted
    // Call when a ball has shrunk or a query is done. Returns whether the box was fitted anew.
    const auto update_bounds = [&] {
        const bool is_active = active();
        limit = filter.set_radius(stage.ball, is_active);
        bounds.max_radius_bits = warp_max(is_active ? __float_as_int(limit) : -1);
        const int count = __popc(ballot(is_active));
        if (count == 0 || 2 * count > boxed) return false;
        boxed = count;
#pragma unroll
        for (int column = 0; column < DIMS; ++column) {
            bounds.box.low[column] = warp_min(is_active ? query.coords[column] : FLOAT_MAX);
            bounds.box.high[column] = warp_max(is_active ? query.coords[column] : -FLOAT_MAX);
        }
        return true;
    };
    update_bounds();

    // The traversal needs no stack. Bit l of `waiting`: this lane's node in the current group of
    // level l is still to be visited. Bit l of `entered`: this lane's query descended into that
    // group.
    int level = share.level, group = share.group, base = 0, rank = 0;
    int visits = (int)range.max_visits, refined = 0;
    float box_dist_sq = 0;
    unsigned waiting = share.waiting, entered = share.entered;
    bool complete = true;
    bool descended = share.descended, retest = true, visited_leaf = false;
    while (bounds.max_radius_bits >= 0) {
        if (retest) {
            base = level_start(tree, level);
            const int index = group * LEAF + lane(), id = base + index;
            const bool in_time =
                !TIMED || (descended && query.span().of_warp().meets(span_of(tree, id), reach));
            if (descended && in_time && tree.min_key[id] != NONE) {
                const int first = index << 5 * level, last = (index + 1) << 5 * level;
                const int end = (int)lesser((long long)last * LEAF, tree.targets.size) - 1;
                const bool useful = (highest == NONE && lowest == 0) ||
                                    (slot_at(tree.targets, first * LEAF) <= highest &&
                                     slot_at(tree.targets, end) >= lowest);
                waiting |= (unsigned)useful << level;
            }
            box_dist_sq = bounds.box.dist_sq(tree, id);
            float centre_dist_sq = 0;  // of box centres, which tie less often than box distances
#pragma unroll
            for (int column = 0; range.max_visits && column < DIMS; ++column) {
                const float2 side = box_of(tree, id)[LEAF * column];
                const float step =
                    side.x - bounds.box.low[column] + (side.y - bounds.box.high[column]);
                centre_dist_sq += step * step;
            }
            rank = (__float_as_int(fminf(FLOAT_MAX, centre_dist_sq)) & ~31) | lane();
        }
        if (retest || visited_leaf) {
            const bool pending = has(waiting, level) && bounds.overlaps(box_dist_sq);
            if (stage.prunes(pending ? base + group * LEAF + lane() : NONE, active()) || !pending)
                waiting &= ~(1u << level);
            retest = visited_leaf = false;
        }
        const int best = warp_min(has(waiting, level) ? rank : NONE);
        if (best == NONE) {
            if (level == share.top) break;
            ++level, group /= LEAF, retest = true, descended = false;
            continue;
        }
        if (range.max_visits &&
            (visits-- == 0 || (HIGH_DIM && range.max_refined && refined > range.max_refined))) {
            complete = false;
            break;
        }
        if (rank == best) waiting ^= 1u << level;

        const int index = group * LEAF + (best & 31);
        bool opens = has(entered, level) && active();
        if (TIMED) opens = opens && query.span().meets(span_of(tree, base + index), reach);
        if (opens) {
            // For a leaf, the int8 product costs little more than a box test and prunes far more.
            const float own_dist_sq =
                HIGH_DIM && level == 0 ? 0 : own_box.dist_sq(tree, base + index);
            const int first = index << 5 * level, last = (index + 1) << 5 * level;
            opens = own_dist_sq <= limit &&
                    stage.visit_node(Node{tree, query, base + index, first, last, own_dist_sq});
        }
        const unsigned lanes = ballot(opens);
        if (lanes == 0) continue;
        if (level) {
            --level, group = index, retest = descended = true;
            entered = (entered & ~(1u << level)) | (unsigned)opens << level;
            continue;
        }

        LeafHits hits{query, filter, index, 0, 0, 0};
        hits.candidates = filter.find_candidates(index, lanes, stage.ball, bounds, hits.certain);
        if (!ballot(hits.candidates)) continue;
        const unsigned targets = tree.targets.members[index];
        hits.slot = lane_slot(tree.targets, index, targets);
        hits.candidates &= targets;
        if (TIMED && !query.span().is_near(span_of(tree, base + index), reach))
            for (unsigned left = hits.candidates; left; left &= left - 1)
                if (const int slot = hits.slot_of(first_bit(left));
                    !query.span().meets(span_of(tree.targets.window, slot), reach))
                    hits.candidates ^= left & -left;
        hits.candidates = stage.select(hits);
        if (HIGH_DIM && !TIMED && (range.sweep.test.table || range.sweep.test.n_keys))
            for (unsigned left = hits.candidates; left; left &= left - 1)
                if (!passes(range.sweep.test, query, hits.slot_of(first_bit(left))))
                    hits.candidates ^= left & -left;
        refined += filter.refine(hits.slot, stage.ball, hits.candidates, hits.certain);
        hits.certain &= hits.candidates;
        if (!ballot(hits.candidates)) continue;
        stage.visit_leaf(hits);
        retest = update_bounds(), visited_leaf = true, descended = false;
    }

    unsigned unfinished = 0;
    if (!complete && range.checkpoints)
        save_checkpoint(range, share.leaf, level, group, waiting, entered);
    else if (!complete && (unfinished = ballot(active())) && lane() == 0)
        range.unfinished[share.leaf] = unfinished, atomicAdd(range.n_unfinished, __popc(unfinished));
    if (has(members, lane())) stage.finish(!has(unfinished, lane()));
}
