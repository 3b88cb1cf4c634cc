// The one search: a warp takes a leaf of queries, a lane to each, through a tree.
//
// It tests a group's 32 boxes against the box of its queries at once, then each node that passes
// against each query. Narrow and wide data differ only in the `Screen` by which a leaf is met:
//   aim(band, live)              sets the query's band; returns the most that a near box's gap can
//   be sift(leaf, lanes, ..., s)    the targets that may be near, for the queries in `lanes`
//   measure(slot, band, m, s)    estimates the pairs of `m`, drops the far ones, adds to the sure
//   `s` estimate(leaf, query, t)     of a pair that `measure` kept

// A launch's share of a search. A warp takes one leaf of queries through one span of targets.
struct Route {
    long long first;  // leaves of queries
    long long last;
    long long start;  // leaves of targets
    long long stop;
    long long span;
    long long visits;  // if not 0, nearer nodes come first and a warp gives up after this many
    unsigned* left;    // gets the slots that were given up on, as in subsets.cu
    int* n_left;
};

// One leaf of targets, as one query sees it.
struct Meeting {
    const Probe& probe;
    const Screen& screen;
    int leaf;
    int slot;              // of this lane's target, for work that goes a lane to a target
    unsigned maybe, sure;  // the targets that may be within the band's bound, and that are

    __device__ int slot_of(int target) const { return slot_at(probe.theirs, leaf * LEAF + target); }

    __device__ float estimate(int target) const { return screen.estimate(leaf, lane(), target); }

    __device__ bool near(int target, const Band& band) const {
        return has(sure, target) || probe.exact(slot_of(target)) <= band.radius_sq;
    }
};

// What the search asks of a stage, besides:
//   band             pairs beyond its bound are not offered
//   enters(node)     whether this query opens a node that may be near
//   meet(meeting)    called by all lanes
//   finish(whole)    stores the result, of the `whole` route or not; warps may share a query
struct Stage {
    __device__ bool live() const { return true; }
    // The slots that this query may be offered; others may be too.
    __device__ int lowest_slot() const { return 0; }
    __device__ int highest_slot() const { return NONE; }
    // Called by all lanes, each for a node of its own or NONE: whether no `live` query has use for
    // it.
    __device__ bool spares(int, bool) { return false; }
    // Called by all lanes: those of `maybe` that are worth measuring.
    __device__ unsigned wanted(const Meeting& meeting) { return meeting.maybe; }
};

template <class Start>
__device__ inline void search(const Cloud& queries, const Tree& tree, const Route& route,
                              Start start) {
    // Neighbouring warps share a span, which so stays in the cache.
    const unsigned strips = (unsigned)(route.last - route.first), warp = warp_number();
    const int own = (int)route.first + warp % strips;
    const long long skipped = route.start + warp / strips * route.span;
    const unsigned members = queries.members[own];
    if (skipped >= route.stop || members == 0) return;
    const int from = (int)skipped, to = (int)lesser(skipped + route.span, route.stop);

    const Probe probe(queries, tree.cloud, own, members);
    auto stage = start(probe);
    const auto live = [&] { return has(members, lane()) && stage.live(); };
    if (!ballot(live())) return;
    const int lowest = warp_min(stage.lowest_slot()), highest = warp_max(stage.highest_slot());
    Screen screen(probe);
    Box own_box;
#pragma unroll
    for (int column = 0; column < WIDTH; ++column)
        own_box.low[column] = own_box.high[column] = probe.spot[column];
    Horizon horizon;
    float limit;           // on a box's gap, for this query
    int boxed = 2 * LEAF;  // how many queries were live when the horizon's box was fitted
    const auto aim = [&] {
        const bool on = live();
        limit = screen.aim(stage.band, on);
        horizon.widest = warp_max(on ? __float_as_int(limit) : -1);
        const int count = __popc(ballot(on));
        if (count == 0 || 2 * count > boxed) return false;
        boxed = count;
#pragma unroll
        for (int column = 0; column < WIDTH; ++column) {
            horizon.box.low[column] = warp_min(on ? probe.spot[column] : FLOAT_MAX);
            horizon.box.high[column] = warp_max(on ? probe.spot[column] : -FLOAT_MAX);
        }
        return true;
    };
    aim();

    // Bit l of `waiting`: this lane's node of the open group of level l is still to be visited.
    // Bit l of `entered`: this lane's query has entered that group.
    int level = (int)tree.top, group = 0, base = 0, rank = 0, visits = (int)route.visits;
    float gap = 0;
    unsigned waiting = 0, entered = 1u << level;
    bool whole = true;
    for (bool fresh = true, moved = true, met = false; horizon.widest >= 0;) {
        if (moved) {
            base = level_start(tree, level);
            const int index = group * LEAF + lane(), id = base + index;
            if (fresh && tree.least[id] != NONE) {
                const int first = index << 5 * level, last = (index + 1) << 5 * level;
                const int end = (int)lesser((long long)last * LEAF, tree.cloud.size) - 1;
                bool useful = first < to && last > from;
                if (highest != NONE || lowest != 0)
                    useful = useful && slot_at(tree.cloud, first * LEAF) <= highest &&
                             slot_at(tree.cloud, end) >= lowest;
                waiting |= (unsigned)useful << level;
            }
            gap = horizon.box.gap(tree, id);
            float apart = 0;  // the centres are; unlike gaps, these seldom tie
#pragma unroll
            for (int column = 0; route.visits && column < WIDTH; ++column) {
                const float2 side = box_of(tree, id)[LEAF * column];
                const float step =
                    side.x - horizon.box.low[column] + (side.y - horizon.box.high[column]);
                apart += step * step;
            }
            rank = (__float_as_int(fminf(FLOAT_MAX, apart)) & ~31) | lane();
        }
        if (moved || met) {
            const bool pending = has(waiting, level) && horizon.sees(gap);
            if (stage.spares(pending ? base + group * LEAF + lane() : NONE, live()) || !pending)
                waiting &= ~(1u << level);
            moved = met = false;
        }
        const int best = warp_min(has(waiting, level) ? rank : NONE);
        if (best == NONE) {
            if (level == tree.top) break;
            ++level, group /= LEAF, moved = true, fresh = false;
            continue;
        }
        if (route.visits && visits-- == 0) {
            whole = false;
            break;
        }
        if (rank == best) waiting ^= 1u << level;

        const int index = group * LEAF + (best & 31);
        bool opens = has(entered, level) && live();
        if (opens) {
            // A product of codes is hardly dearer than the box, and far sharper.
            const float own_gap = WIDE && level == 0 ? 0 : own_box.gap(tree, base + index);
            const int first = greater(index << 5 * level, from),
                      last = lesser((index + 1) << 5 * level, to);
            opens = own_gap <= limit &&
                    stage.enters(Node{tree, probe, base + index, first, last, own_gap});
        }
        const unsigned lanes = ballot(opens);
        if (lanes == 0) continue;
        if (level) {
            --level, group = index, moved = fresh = true;
            entered = (entered & ~(1u << level)) | (unsigned)opens << level;
            continue;
        }

        Meeting meeting{probe, screen, index, 0, 0, 0};
        meeting.maybe = screen.sift(index, lanes, stage.band, horizon, meeting.sure);
        if (!ballot(meeting.maybe)) continue;
        const unsigned targets = tree.cloud.members[index];
        meeting.slot = lane_slot(tree.cloud, index, targets);
        meeting.maybe &= targets;
        meeting.maybe = stage.wanted(meeting);
        screen.measure(meeting.slot, stage.band, meeting.maybe, meeting.sure);
        meeting.sure &= meeting.maybe;
        if (!ballot(meeting.maybe)) continue;
        stage.meet(meeting);
        moved = aim(), met = true, fresh = false;
    }

    const bool unfinished = !whole && live();
    if (!whole) append(route.n_left, unfinished);
    if (unfinished) atomicOr(route.left + probe.slot / LEAF, 1u << probe.slot % LEAF);
    if (has(members, lane())) stage.finish(!unfinished);
}
