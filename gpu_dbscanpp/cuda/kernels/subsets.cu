// Subsets of slots, as one bit mask for each leaf. A kernel that makes one adds its count to
// `size`.

// Sets the bit of each row's slot or, if `slots` is null, of the row itself.
extern "C" __global__ void mark_rows(const long long* rows, long long n, const int* slots,
                                     unsigned* masks) {
    const long long item = thread_number();
    if (item >= n) return;
    const int slot = slots ? slots[rows[item]] : (int)rows[item];
    atomicOr(masks + slot / LEAF, 1u << slot % LEAF);
}

// The `members` whose total is at least `min_weight`.
extern "C" __global__ void mark_totals(const unsigned* members, long long leaves,
                                       const long long* totals, long long min_weight,
                                       unsigned* masks, int* size) {
    const int leaf = warp_number();
    if (leaf >= leaves) return;
    const unsigned mask =
        ballot(has(members[leaf], lane()) && totals[thread_number()] >= min_weight);
    if (lane() == 0) masks[leaf] = mask;
    if (lane() == 0 && mask) atomicAdd(size, __popc(mask));
}

extern "C" __global__ void subtract_masks(const unsigned* members, const unsigned* others,
                                          long long leaves, unsigned* masks, int* size) {
    const long long leaf = thread_number();
    const int found =
        warp_sum(leaf < leaves ? __popc(masks[leaf] = members[leaf] & ~others[leaf]) : 0);
    if (lane() == 0 && found) atomicAdd(size, found);
}

// Each member's entry of `values` (null: its slot), in any order.
extern "C" __global__ void list_members(const unsigned* members, long long leaves,
                                        const int* values, int* out, int* size) {
    if (warp_number() >= leaves) return;
    const bool member = has(members[warp_number()], lane());
    const int place = append(size, member), slot = (int)thread_number();
    if (member) out[place] = values ? values[slot] : slot;
}
