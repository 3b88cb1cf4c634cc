// The steps of a sweep that depend on its stage: see sweep.cuh. A module with TIMED never sweeps.

#if HIGH_DIM && !TIMED
// A warp for each leaf of queries.
template <class MakeStage>
__device__ inline void write_thresholds(const PointSet& queries, const Tree& tree,
                                        const WorkRange& range, MakeStage make_stage) {
    const Sweep& sweep = range.sweep;
    const int leaf = (int)range.begin + warp_number();
    if (leaf >= range.end) return;
    const unsigned members = queries.members[leaf];
    if (members == 0) return;
    const Query query(queries, tree.targets, leaf, members);
    auto stage = make_stage(query);
    const unsigned active = ballot(has(sweep.active[leaf], lane()) && stage.active());
    const bool needed = has(sweep.symmetric ? members : active, lane());
    const ProjectedBall projected(query);
    const float radius = projected.radius(stage.ball);
    sweep.min_products[query.position] = needed ? projected.min_product(radius) : NONE;
    const float limit = warp_max(needed ? radius * radius : 0.0f);
    const int own_set = stage.set(), set = warp_min(needed ? own_set : NONE);
    const bool several = ballot(needed && own_set != set);
    if (lane()) return;
    sweep.active[leaf] = active, sweep.box_limits[leaf] = limit;
    sweep.query_sets[leaf] = several ? -1 : set;
    if (active) atomicAdd(sweep.counts + 1, __popc(active));
}

// A lane for each pair of a bucket. Its query may be in other lanes and warps too.
template <class MakeStage>
__device__ inline void take_pairs(const PointSet& queries, const Tree& tree, const Sweep& sweep,
                                  const int2* bucket, MakeStage make_stage) {
    const bool listed = bucket[lane()].x != NONE;
    const int2 pair = bucket[listed ? lane() : 0];
    const Query query(queries, tree.targets, pair.x);
    const int target = slot_at(tree.targets, pair.y);
    const bool passed = listed && passes(sweep.test, query, target);
    const auto is_active = [&](int at) {
        return passed && has(sweep.active[at / LEAF], at % LEAF);
    };
    auto stage = make_stage(query);
    using OwnStage = decltype(stage);
    const bool back = sweep.symmetric && is_active(pair.y);
    const bool forth = (is_active(pair.x) || (back && !OwnStage::PER_QUERY)) && stage.needs(target);
    const bool needed = forth || (back && OwnStage::PER_QUERY);

    Tile& tile = own_tile();
    tile.rows[0][lane()] = query.row, tile.rows[1][lane()] = tree.targets.rows[target];
    estimate_pairs(query, (unsigned)needed << lane(), __popc(ballot(needed)));
    if (!needed) return;
    const float estimate = tile.table[lane()][lane()];
    if (forth) stage.visit_pair(target, estimate), stage.finish(true);
    if constexpr (OwnStage::SYMMETRIC && OwnStage::PER_QUERY) {
        if (!back) return;
        const Query other(queries, tree.targets, pair.y);
        auto reverse = make_stage(other);
        if (!reverse.needs(query.slot)) return;
        reverse.visit_pair(query.slot, estimate), reverse.finish(true);
    }
}
#endif

// The body of a stage's kernel: a traversal, or the step of a sweep that `range` asks for.
template <class MakeStage>
__device__ inline void search(const PointSet& queries, const Tree& tree, const WorkRange& range,
                              MakeStage make_stage) {
    WarpShare share;
#if HIGH_DIM && !TIMED
    const Sweep& sweep = range.sweep;
    if (range.sweep_step == WRITE_THRESHOLDS)
        return write_thresholds(queries, tree, range, make_stage);
    if (range.sweep_step == TAKE_SURVIVORS) {
        // In a symmetric sweep a bucket has two warps, so that either leaf can be the queries.
        const int index = warp_number() >> sweep.symmetric;
        const bool reversed = warp_number() & sweep.symmetric;
        if (index >= lesser((long long)sweep.counts[0], sweep.capacity)) return;
        const int2 first = *bucket_at(sweep, index);
        if (reversed && (first.x >= 0 || ~first.x == first.y)) return;
        if (first.x >= 0)
            return take_pairs(queries, tree, sweep, bucket_at(sweep, index), make_stage);
        const int own = reversed ? first.y : ~first.x, other = reversed ? ~first.x : first.y;
        share = one_leaf(own, sweep.active[own], other);
    } else
#endif
        share = share_of(queries, tree, range);
    traverse(queries, tree, range, share, make_stage);
}
