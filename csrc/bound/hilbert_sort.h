// Copies the members of many lists, and sorts each list along a Hilbert curve of its own. Any
// subset of a list is then sorted too, so its tree needs no further sort during unbinding.
#pragma once

#include "bound/list_trees.h"
#include "catalog/ragged_lists.h"
#include "core/atomics.h"
#include "core/hilbert.h"
#include "core/metric.h"
#include "core/particles.h"

namespace torchfof {

struct BodySource {
  Particles positions;
  Particles masses;  // if its data is null, each particle weighs 1
  RaggedLists lists;
  const double* centers;
  Box box;
  double inv_length_unit;
  double inv_mass_unit;

  TORCHFOF_HD Body body(int64_t list, int64_t entry) const {
    const int64_t id = lists.members[entry];
    Body body{};
    for (int axis = 0; axis < 3; ++axis) {
      const double offset = positions.coordinate(id, axis) - centers[3 * list + axis];
      body.x[axis] = static_cast<float>(minimum_image(offset, box.length[axis]) * inv_length_unit);
    }
    body.mass =
        masses.data != nullptr ? static_cast<float>(masses.coordinate(id, 0) * inv_mass_unit) : 1;
    return body;
  }
};

// Each body brings 2^15 sort keys to its list, so a list's order does not depend on other lists.
inline constexpr int kKeyBitsPerBody = 15;

// The bodies in one cell of the curve are in no spatial order, so a tree walk would compare all
// their pairs. This sorts each crowded cell along a finer curve, or returns false if none is.
template <class Backend>
bool refine_crowded_cells(Backend& backend, const Body* bodies, Buffer<uint64_t>& keys,
                          Buffer<Index>& order) {
  constexpr int64_t kMaxPerCell = 256;
  constexpr int kBits = 7;  // per axis
  static_assert((kMaxPerCell << kKeyBitsPerBody) >= (1 << (3 * kBits)));
  const int64_t count = keys.size();
  const uint64_t* key = keys.data();
  const Index* body = order.data();
  const auto starts = backend.select(count, [=] TORCHFOF_HD(int64_t i) {
    return i + kMaxPerCell < count && key[i + kMaxPerCell] == key[i] &&
           (i == 0 || key[i - 1] != key[i]);
  });
  const int64_t cells = starts.size();
  if (cells == 0) {
    return false;
  }
  const Index* start = starts.data();
  const auto crowded_cell = [=] TORCHFOF_HD(int64_t i) {
    const int64_t c = partition_point(0, cells, [&](int64_t k) { return key[start[k]] < key[i]; });
    return c < cells && key[start[c]] == key[i] ? c : -1;
  };

  // The finer curve fills the smallest cube around the cell's first body that holds the others.
  const auto half_sides = full(backend, cells, uint32_t{0});
  uint32_t* half_side = half_sides.data();  // as the bits of a float
  backend.for_each(count, [=] TORCHFOF_HD(int64_t i) {
    const int64_t c = crowded_cell(i);
    for (int axis = 0; c >= 0 && axis < 3; ++axis) {
      const float offset = bodies[body[i]].x[axis] - bodies[body[start[c]]].x[axis];
      atomic_max(half_side[c], static_cast<uint32_t>(float_to_bits(std::fabs(offset))));
    }
  });
  auto finer_keys = backend.template allocate<uint64_t>(count);
  uint64_t* finer_key = finer_keys.data();
  backend.for_each(count, [=] TORCHFOF_HD(int64_t i) {
    const int64_t c = crowded_cell(i);
    if (c < 0 || half_side[c] == 0) {  // coincident bodies are in order already
      finer_key[i] = static_cast<uint64_t>(i) << kKeyBitsPerBody;
      return;
    }
    uint32_t cell[kMaxDims] = {};
    for (int axis = 0; axis < 3; ++axis) {
      const float offset = bodies[body[i]].x[axis] - bodies[body[start[c]]].x[axis];
      const float along = (offset / float_from_bits(half_side[c]) + 1) * (1 << (kBits - 1));
      cell[axis] = min_of(static_cast<uint32_t>(along), (1U << kBits) - 1);
    }
    finer_key[i] = (uint64_t{start[c]} << kKeyBitsPerBody) + hilbert_index(cell, 3, kBits);
  });
  keys = std::move(finer_keys);
  backend.sort_pairs(keys, order, bit_width(count) + kKeyBitsPerBody);
  return true;
}

// Writes the sorted bodies, and the entry of `members` for each. False if a body is out of range.
template <class Backend>
bool sort_lists_by_hilbert_key(Backend& backend, const BodySource& source, Body* bodies,
                               int64_t* entries) {
  constexpr float kMaxValue = 1e9F;
  const RaggedLists lists = source.lists;
  const int64_t count = lists.member_count;
  const auto copies = backend.template allocate<Body>(count);
  const auto half_sides = full(backend, lists.count, int64_t{0});
  Body* copy = copies.data();
  int64_t* half_side = half_sides.data();
  backend.for_ranges(count, [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    lists.visit(begin, end, [&](int64_t list, int64_t entry) {
      const Body body = copy[entry] = source.body(list, entry);
      float farthest = body.mass >= 0 && body.mass < kMaxValue ? 0 : kMaxValue;
      for (const float x : body.x) {
        farthest = std::fabs(x) < kMaxValue ? max_of(farthest, std::fabs(x)) : kMaxValue;
      }
      atomic_max(half_side[list], static_cast<int64_t>(farthest) + 1);
    });
  });
  if (any_of(backend, lists.count, [=] TORCHFOF_HD(int64_t h) {
        return half_side[h] > static_cast<int64_t>(kMaxValue);
      })) {
    return false;
  }

  auto keys = backend.template allocate<uint64_t>(count);
  uint64_t* key = keys.data();
  backend.for_ranges(count, [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    lists.visit(begin, end, [&](int64_t list, int64_t entry) {
      const int64_t first = lists.offsets[list];
      const int bits = (kKeyBitsPerBody + bit_width(lists.offsets[list + 1] - first) - 1) / 3;
      const auto half = static_cast<float>(1 << (bits - 1));
      const float scale = half / static_cast<float>(half_side[list]);
      uint32_t cell[kMaxDims] = {};
      for (int axis = 0; axis < 3; ++axis) {
        const float along = max_of(copy[entry].x[axis] * scale + half, 0.0F);
        cell[axis] = min_of(static_cast<uint32_t>(along), (1U << bits) - 1);
      }
      key[entry] = (static_cast<uint64_t>(first) << kKeyBitsPerBody) + hilbert_index(cell, 3, bits);
    });
  });
  auto order = arange(backend, count);
  backend.sort_pairs(keys, order, bit_width(count) + kKeyBitsPerBody);
  // A cell is at least 64 times narrower after each pass, so the range of a float ends this.
  for (bool crowded = true; crowded;) {
    crowded = refine_crowded_cells(backend, copy, keys, order);
  }
  const Index* from = order.data();
  backend.for_each(count, [=] TORCHFOF_HD(int64_t i) {
    bodies[i] = copy[from[i]];
    entries[i] = from[i];
  });
  return true;
}

}  // namespace torchfof
