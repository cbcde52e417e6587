// Sorts a tile's records by cell. Cells are numbered along the sweep axis, row after row, and a row
// is at least a linking length high. The Vector parameter gives each instruction set its own copy.
#pragma once

#include "cpu/cells/layout.h"

namespace torchfof {

template <class Vector>
class TileSort {
 public:
  // The result takes the workspace's first eight columns.
  static SortedTile sort(const CellLayout& layout, TileWorkspace& workspace) {
    const TileSort sort(layout, workspace.size);
    const int32_t size = workspace.size;
    const TileRecord* unsorted = workspace.column<TileRecord>(0);
    auto* const cells = workspace.column<int32_t>(4);
    auto* const order = workspace.column<Index>(8);
    sort.find_cells(unsorted, size, cells);
    sort.radix_sort(cells, size, workspace.digit_starts, workspace.column<Index>(5), order);

    auto* const records = workspace.column<TileRecord>(4);
#pragma GCC unroll 4
    for (int32_t k = 0; k < size; ++k) {
      records[k] = unsorted[order[k]];
    }
    float* const x[3] = {workspace.column<float>(0), workspace.column<float>(1),
                         workspace.column<float>(2)};
    auto* const sorted_cells = workspace.column<int32_t>(3);
    std::fill_n(records + size, Vector::kLanes * 2, TileRecord{{NAN, NAN, NAN}, 0});
    transpose(records, size + Vector::kLanes * 2, x[0], x[1], x[2]);
    sort.find_cells(records, size, sorted_cells);
    std::fill_n(sorted_cells + size, TileWorkspace::kPadding, INT32_MAX);
    return {records, {x[0], x[1], x[2]}, sorted_cells, sort.row_cells_, sort.reach_cells_};
  }

 private:
  static constexpr float kCellsPerReach = 4;

  TileSort(const CellLayout& layout, int32_t size) : index_bits_(bit_width(size)) {
    // The radix sort has two digits. Their tables stay well below the number of entries, and the
    // high digit shares a word with an index. If that allows too few cells, the cells are enlarged.
    const int max_low_bits = std::clamp(index_bits_ - 2, 2, 20);
    const int max_high_bits = std::min({max_low_bits, 32 - index_bits_, 30 - max_low_bits});
    const auto max_cells = static_cast<float>(1 << (max_low_bits + max_high_bits));
    const auto in_reaches = [&](int axis) {  // with a margin for rounding
      return (layout.axes[axis].width / layout.reach() + 1) * 1.00001F;
    };
    const float height = in_reaches(layout.row_axis);
    const float length = in_reaches(layout.sweep_axis);
    const float per_row =
        std::min({1.0F, std::sqrt(max_cells / (height * length)), max_cells / 4 / height});
    const auto rows = static_cast<int32_t>(height * per_row) + 1;
    const float per_cell =
        std::min(kCellsPerReach, (0.999F * max_cells / float(rows) - 1) / length);
    row_cells_ = static_cast<int32_t>(length * per_cell) + 1;
    reach_cells_ = static_cast<int32_t>(std::ceil(per_cell));
    scales_[layout.row_axis] = per_row / layout.reach();
    scales_[layout.sweep_axis] = per_cell / layout.reach();
    strides_[layout.row_axis] = row_cells_;
    strides_[layout.sweep_axis] = 1;
    cells_ = rows * row_cells_;
    const int bits = bit_width(cells_ - 1);
    low_bits_ = bits - std::min(bits / 2, max_high_bits);
  }

  void find_cells(const TileRecord* __restrict records, int32_t size,
                  int32_t* __restrict cells) const {
    const TileSort grid = *this;
    for (int32_t i = 0; i < size; ++i) {
      int32_t cell = 0;
      for (int axis = 0; axis < 3; ++axis) {
        cell += static_cast<int32_t>(records[i].x[axis] * grid.scales_[axis]) * grid.strides_[axis];
      }
      cells[i] = cell;
    }
  }

  static void transpose(const TileRecord* __restrict records, int32_t size, float* __restrict x,
                        float* __restrict y, float* __restrict z) {
    for (int32_t k = 0; k < size; ++k) {
      x[k] = records[k].x[0];
      y[k] = records[k].x[1];
      z[k] = records[k].x[2];
    }
  }

  void radix_sort(const int32_t* __restrict cells, int32_t size, std::vector<int32_t>& starts,
                  Index* __restrict half_sorted, Index* __restrict order) const {
    const int low_bits = low_bits_;
    const int index_bits = index_bits_;
    const Index lows = Index{1} << low_bits;
    const Index highs = ((cells_ - 1) >> low_bits) + 1;
    starts.assign(lows + highs, 0);
    int32_t* __restrict low = starts.data();
    int32_t* __restrict high = low + lows;
#pragma GCC unroll 4
    for (int32_t i = 0; i < size; ++i) {
      const Index cell = cells[i];
      ++low[cell & (lows - 1)];
      ++high[cell >> low_bits];
    }
    std::exclusive_scan(low, low + lows, low, 0);
    std::exclusive_scan(high, high + highs, high, 0);
    for (int32_t i = 0; i < size; ++i) {
      order[i] = (static_cast<Index>(cells[i]) >> low_bits << index_bits) | i;
    }
#pragma GCC unroll 4
    for (int32_t i = 0; i < size; ++i) {
      half_sorted[static_cast<Index>(low[cells[i] & (lows - 1)]++)] = order[i];
    }
#pragma GCC unroll 4
    for (int32_t k = 0; k < size; ++k) {
      const Index word = half_sorted[k];
      order[static_cast<Index>(high[word >> index_bits]++)] = word & ((Index{1} << index_bits) - 1);
    }
  }

  float scales_[3] = {};
  int32_t strides_[3] = {};
  int32_t row_cells_;
  int32_t reach_cells_;
  int32_t cells_;
  int index_bits_;
  int low_bits_;
};

}  // namespace torchfof
