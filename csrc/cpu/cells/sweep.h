// Links one slab. Its entries are sorted into rows, and along each row, and then go chunk by chunk.
#pragma once

#include "cpu/cells/chunk.h"

namespace torchfof {

template <class Vector>
class SlabSweep {
 public:
  static void link(const CellLayout& layout, const Slab& slab, SlabWorkspace& workspace,
                   Index* parent) {
    SlabSweep sweep(layout, slab, workspace);
    sweep.sort_entries();
    sweep.link_rows();
    sweep.write_parents(parent);
  }

 private:
  static constexpr int kLanes = Vector::kLanes;
  // With more entries than this near a chunk, voxels are faster.
  static constexpr int kCrowded = 256 * kLanes;
  static constexpr int kRowEntries = 48;
  static constexpr int kAhead = 48;  // entries between a prefetch and its use
  static constexpr float kFarAway = 1e15F;

  SlabSweep(const CellLayout& layout, const Slab& slab, SlabWorkspace& workspace)
      : layout_(layout), slab_(slab), workspace_(workspace) {
    stride_ = (int64_t{slab.size} + kAhead + kLanes) / 2 * 2;
    if (workspace.entries.size() < 5 * stride_) {
      workspace.entries.release();
      workspace.entries = {allocate_host(6 * stride_ * sizeof(int32_t)), 6 * stride_};
    }
    keys_ = workspace.entries.data();
    by_bin_ = keys_ + stride_;
    order_ = by_bin_ + stride_;
    labels_ = keys_;
    ids_ = by_bin_;
    workspace.candidates.resize(ChunkLinker<Vector>::kDense + 1);
  }

  // A two-digit radix sort of indices: by bin along the sweep, then by row.
  void sort_entries() {
    const float height = layout_.extent[layout_.row_axis];
    const float length = layout_.extent[layout_.sweep_axis];
    const auto within = [](float wanted, int32_t most) {
      return static_cast<int32_t>(std::clamp(wanted, 1.0F, float(std::clamp(most, 1, 1 << 15))));
    };
    rows_ = within(height / layout_.reach(), slab_.size / kRowEntries);
    const int32_t bins = within(4 * length, slab_.size / 4);
    const float row_scale = static_cast<float>(rows_) / height;
    const float bin_scale = static_cast<float>(bins) / length;
    disorder_ = length / static_cast<float>(bins) + layout_.band;

    workspace_.row_starts.assign(rows_ + 2, 0);
    workspace_.bin_starts.assign(bins + 2, 0);
    int32_t* __restrict row_starts = workspace_.row_starts.data();
    int32_t* __restrict bin_starts = workspace_.bin_starts.data();
    int32_t* __restrict keys = keys_;
    int32_t* __restrict by_bin = by_bin_;
    int32_t* __restrict order = order_;
    const int32_t size = slab_.size;
    const float* ys = slab_.records->x + layout_.row_axis;
    const float* zs = slab_.records->x + layout_.sweep_axis;
    for (int64_t i = 0; i < size; ++i) {
      const auto row = static_cast<int32_t>(ys[4 * i] * row_scale);
      const auto bin = static_cast<int32_t>(zs[4 * i] * bin_scale);
      keys[i] = (row << 16) | bin;
      ++row_starts[row + 2];
      ++bin_starts[bin + 2];
    }
    longest_row_ = *std::max_element(row_starts, row_starts + rows_ + 2);
    std::partial_sum(row_starts, row_starts + rows_ + 2, row_starts);
    std::partial_sum(bin_starts, bin_starts + bins + 2, bin_starts);
    for (int32_t i = 0; i < size; ++i) {
      by_bin[bin_starts[(keys[i] & 0xffff) + 1]++] = i;
    }
    for (int32_t k = 0; k < size; ++k) {
      const int32_t i = by_bin[k];
      order[row_starts[(keys[i] >> 16) + 1]++] = i;
    }
    std::fill_n(order + size, kAhead, 0);
  }

  void load_row(Row& row, int32_t number) {
    row.first = workspace_.row_starts[number];
    row.size = workspace_.row_starts[number + 1] - row.first;
    row.handed_over = 0;
    float* __restrict x = row.x;
    float* __restrict y = row.y;
    float* __restrict z = row.z;
    int32_t* __restrict ids = ids_ + row.first;
    const int32_t* __restrict order = order_ + row.first;
    const Record* records = slab_.records;
    const int32_t owned = slab_.owned;
    const int32_t size = row.size;
    const int x_axis = layout_.layer_axis;
    const int y_axis = layout_.row_axis;
    const int z_axis = layout_.sweep_axis;
    for (int32_t k = 0; k < size; ++k) {
      prefetch(records + order[k + kAhead]);
      const Record& record = records[order[k]];
      x[k] = record.x[x_axis];
      y[k] = record.x[y_axis];
      z[k] = record.x[z_axis];
      ids[k] = static_cast<int32_t>(record.id | (order[k] >= owned ? kGhost : 0));
    }
    for (float* padded : {x, y, z}) {
      Vector::store(padded + size, Vector::splat(kFarAway));
    }
  }

  // The first place from `place` on whose z is not below `limit`.
  static int32_t advance(const Row& row, int32_t place, float limit) {
    while (true) {
      const uint32_t below =
          Vector::bits(Vector::less(Vector::load(row.z + place), Vector::splat(limit)));
      const int passed = lowest_bit(~below);
      place += passed;
      if (passed < kLanes) {
        return place;
      }
    }
  }

  void link_rows() {
    const int64_t stride = int64_t{longest_row_} + kLanes;
    workspace_.rows.resize(std::max<size_t>(workspace_.rows.size(), 6 * stride));
    float* memory = workspace_.rows.data();
    Row row{memory, memory + stride, memory + 2 * stride};
    Row before{memory + 3 * stride, memory + 4 * stride, memory + 5 * stride};
    Vector::store(row.z, Vector::splat(kFarAway));
    // Rows are sorted by bin only, so an entry may be `disorder_` ahead of a later one.
    const float back = layout_.reach() + disorder_;
    const float ahead = back + disorder_;
    for (int32_t number = 0; number < rows_; ++number) {
      std::swap(row, before);
      before.handed_over = 0;
      load_row(row, number);
      ChunkLinker<Vector> linker(layout_, row, before, labels_, ids_, workspace_.candidates.data());
      Window own;
      Window other;
      for (int32_t place = 0; place < row.size; place += kLanes) {
        own.end = std::min(place + kLanes, row.size);
        own.begin = advance(row, own.begin, row.z[place] - back);
        other.begin = advance(before, other.begin, row.z[place] - back);
        other.end = advance(before, std::max(other.begin, other.end), row.z[own.end - 1] + ahead);
        Vector::store(labels_ + row.first + place, Vector::lane_numbers() + (row.first + place));
        if (own.size() + other.size() > kCrowded) {
          hand_over(row, own);
          hand_over(before, other);
        } else {
          linker.link(place, own, other);
        }
      }
    }
  }

  void hand_over(Row& row, Window window) {
    for (int32_t k = std::max(window.begin, row.handed_over); k < window.end; ++k) {
      workspace_.crowded.push_back(id_of(row.first + k));
    }
    row.handed_over = window.end;
  }

  Index id_of(int32_t entry) const { return plain_id(ids_[entry]); }

  // Each entry that is not a root meets the least id of its group so far, which the root's id
  // holds, and the greater of the two goes under the lesser.
  void write_parents(Index* parent) {
    int32_t* __restrict labels = labels_;
    int32_t* __restrict ids = ids_;
    int32_t* __restrict joined = order_;
    int32_t count = 0;
    for (int32_t k = 0, size = slab_.size; k < size; ++k) {
      joined[count] = k;
      count += static_cast<int32_t>(labels[k] != k);
    }
    std::fill_n(joined + count, kAhead, 0);
    // The pairs that a ghost would have to write are set aside, without a branch on the data.
    auto* const deferred = reinterpret_cast<Link*>(order_ + stride_);
    Link* next = deferred;
    Index ignored = 0;
    for (int32_t i = 0; i < count; ++i) {
      const int32_t ahead = joined[i + kAhead];
      __builtin_prefetch(parent + id_of(ahead), 1);
      __builtin_prefetch(parent + id_of(labels[ahead]), 1);
      const int32_t k = joined[i];
      const int32_t root = labels[k] = labels[labels[k]];
      // Rotated, so that the flag is the lowest bit and does not decide the order.
      const Index own = std::rotl(static_cast<Index>(ids[k]), 1);
      const Index held = std::rotl(static_cast<Index>(ids[root]), 1);
      const Index low = std::min(own, held);
      const Index high = own ^ held ^ low;
      ids[root] = static_cast<int32_t>(std::rotr(low, 1));
      Index* const targets[2] = {parent + (high >> 1), &ignored};
      *targets[high & 1] = low >> 1;
      *next = {high >> 1, low >> 1};
      next += high & 1;
    }
    workspace_.links.insert(workspace_.links.end(), deferred, next);
  }

  const CellLayout& layout_;
  const Slab& slab_;
  SlabWorkspace& workspace_;
  int64_t stride_;
  int32_t* keys_;
  int32_t* by_bin_;
  int32_t* order_;
  int32_t* labels_;  // takes over keys_ after the sort
  int32_t* ids_;     // takes over by_bin_
  int32_t rows_ = 0;
  int32_t longest_row_ = 0;
  float disorder_ = 0;
};

}  // namespace torchfof
