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

// One launch's share of a search, in leaves. A warp takes one query leaf and `span` target leaves.
struct WorkRange {
    long long query_begin;
    long long query_end;
    long long target_begin;
    long long target_end;
    long long span;
    long long max_visits;   // if not 0, nearer nodes come first and a warp stops after this many
    long long max_refined;  // if not 0, it also stops once `refine` has cost more than this
    unsigned* unfinished;   // gets the queries that were stopped, as masks by leaf
    int* n_unfinished;
    long long sweep_step;
    Sweep sweep;
};

// One warp's share: some `members` of a leaf of queries, and the target leaves in [from, to).
struct WarpShare {
    int leaf;
    unsigned members;
    int from, to;
    bool single;  // one leaf, whose slots may be in any order
};

// Consecutive warps take the same span of targets, so that it stays in the cache.
__device__ inline WarpShare share_of(const PointSet& queries, const WorkRange& range) {
    const unsigned query_leaves = (unsigned)(range.query_end - range.query_begin),
                   warp = warp_number();
    const int leaf = (int)range.query_begin + warp % query_leaves;
    const long long from = range.target_begin + warp / query_leaves * range.span;
    return {leaf, from < range.target_end ? queries.members[leaf] : 0, (int)from,
            (int)lesser(from + range.span, range.target_end), false};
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
//   finish(complete)   stores the result; other warps may do so for the same query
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
    const int from = share.from, to = share.to, top = share.single ? 0 : (int)tree.top_level;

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
    int level = top, group = share.single ? from / LEAF : 0, base = 0, rank = 0;
    int visits = (int)range.max_visits, refined = 0;
    float box_dist_sq = 0;
    unsigned waiting = 0, entered = 1u << level;
    bool complete = true;
    for (bool descended = true, retest = true, visited_leaf = false; bounds.max_radius_bits >= 0;) {
        if (retest) {
            base = level_start(tree, level);
            const int index = group * LEAF + lane(), id = base + index;
            const bool in_time =
                !TIMED || (descended && query.span().of_warp().meets(span_of(tree, id), reach));
            if (descended && in_time && tree.min_key[id] != NONE) {
                const int first = index << 5 * level, last = (index + 1) << 5 * level;
                const int end = (int)lesser((long long)last * LEAF, tree.targets.size) - 1;
                bool useful = first < to && last > from;
                if (!share.single && (highest != NONE || lowest != 0))
                    useful = useful && slot_at(tree.targets, first * LEAF) <= highest &&
                             slot_at(tree.targets, end) >= lowest;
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
            if (level == top) break;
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
            const int first = greater(index << 5 * level, from),
                      last = lesser((index + 1) << 5 * level, to);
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
        if (HIGH_DIM && !TIMED && (range.sweep.test.table || range.sweep.test.query_groups))
            for (unsigned left = hits.candidates; left; left &= left - 1)
                if (!passes(range.sweep.test, query, hits.slot_of(first_bit(left))))
                    hits.candidates ^= left & -left;
        refined += filter.refine(hits.slot, stage.ball, hits.candidates, hits.certain);
        hits.certain &= hits.candidates;
        if (!ballot(hits.candidates)) continue;
        stage.visit_leaf(hits);
        retest = update_bounds(), visited_leaf = true, descended = false;
    }

    const bool unfinished = !complete && active();
    if (const unsigned lanes = complete ? 0 : ballot(unfinished); lanes && lane() == 0)
        range.unfinished[share.leaf] = lanes, atomicAdd(range.n_unfinished, __popc(lanes));
    if (has(members, lane())) stage.finish(!unfinished);
}
