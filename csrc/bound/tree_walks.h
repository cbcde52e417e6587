// Tree walks for the potential, the smoothing length and the denser neighbors of a packet of one
// leaf's bodies: a SIMD vector of them on a CPU, and one on a GPU. No lane depends on another, and
// all rounding follows IEEE 754, so all GPUs and all CPUs with FMA give the same bits.
//
// Everything here is a template over the lane type, since it is compiled for several targets.
#pragma once

#include "bound/list_trees.h"

namespace torchfof {

// Simd provides the types Floats and Ints, and the functions fma(a, b, c) and any(comparison).
template <class Simd>
class WalkPacket {
 public:
  using Floats = typename Simd::Floats;
  using Ints = typename Simd::Ints;
  static constexpr int kLanes = sizeof(Floats) / sizeof(float);

  TORCHFOF_HD static void run(const TreeWalk& walk, int64_t leaf, int lane) {
    const WalkPacket packet(walk.trees, leaf, lane);
    float* values = walk.values + leaf * kLeafSlots + lane;
    if (walk.kind == TreeWalk::kDenserNeighbors) {
      packet.find_denser(walk.values, walk.links + 2 * leaf * kLeafSlots + lane);
    } else {
      const Floats result =
          walk.kind == TreeWalk::kPotential ? packet.well_depth() : packet.smoothing_squared();
      memcpy(values, &result, sizeof result);
    }
  }

  static void run_leaf(const TreeWalk& walk, int64_t leaf) {
    for (int lane = 0; lane < walk.trees.ranges[leaf].count; lane += kLanes) {
      run(walk, leaf, lane);
    }
  }

 private:
  // A node counts as a point mass if its size over its distance is below this (Barnes & Hut).
  static constexpr float kOpeningAngle = 0.9F;
  static constexpr float kRsqrtScale = 0.703952253F;  // the factor that add_rsqrt leaves out
  // The Plummer length with the same central potential, in units of GADGET's spline radius.
  static constexpr float kPlummer = 1 / 2.8F;
  // The sum of (1 - r^2 / h^2)^5 over 64 bodies that fill a sphere, less the one at its center.
  static constexpr float kNeighborWeight = 4.45F;
  // The squared radius that holds 20 of those 64, in units of h^2: (20 / 64)^(2/3).
  static constexpr float kLinkRadiusSquared = 0.46F;

  TORCHFOF_HD WalkPacket(const ListTrees& trees, int64_t leaf, int lane)
      : trees_(trees), leaf_(leaf), lane_(lane) {
    for (int axis = 0; axis < 3; ++axis) {
      x_[axis] = load<Floats>(trees.leaves[leaf].x[axis] + lane);
    }
  }

  template <class To>
  TORCHFOF_HD static To load(const void* source) {
    To values;
    // NOLINTNEXTLINE(clang-analyzer-unix.cstring.UninitializedRead): it does not follow vectors
    memcpy(&values, source, sizeof values);
    return values;
  }

  template <class To, class From>
  TORCHFOF_HD static To cast(From values) {
    return load<To>(&values);
  }

  TORCHFOF_HD static Floats splat(float value) { return value - Floats{}; }
  TORCHFOF_HD static Floats min(Floats a, Floats b) { return a < b ? a : b; }
  TORCHFOF_HD static Floats max(Floats a, Floats b) { return a > b ? a : b; }

  TORCHFOF_HD static Floats squared_length(Floats x, Floats y, Floats z) {
    return Simd::fma(z, z, Simd::fma(y, y, x * x));
  }

  TORCHFOF_HD Floats squared_distance(float x, float y, float z) const {
    return squared_length(x_[0] - x, x_[1] - y, x_[2] - z);
  }

  TORCHFOF_HD Floats squared_distance(const BodyLeaf& leaf, int slot) const {
    return squared_distance(leaf.x[0][slot], leaf.x[1][slot], leaf.x[2][slot]);
  }

  // Rounding is monotonic, so this is at most the squared distance to any body in the node.
  TORCHFOF_HD Floats squared_distance(const MassNode& node) const {
    const auto gap = [&](int axis) {
      return x_[axis] - min(max(x_[axis], splat(node.low[axis])), splat(node.high[axis]));
    };
    return squared_length(gap(0), gap(1), gap(2));
  }

  // Calls visit(leaf) from left to right, for each leaf that `opens` along with all its ancestors.
  template <class Opens, class Visit>
  TORCHFOF_HD TORCHFOF_INLINE void traverse(Opens opens, Visit visit) const {
    const int64_t first = trees_.ranges[leaf_].first_leaf;
    const int64_t end = trees_.ranges[leaf_].end_leaf;
    int level = bit_width(end - first);
    for (int64_t leaf = first; leaf < end;) {
      if (opens(trees_.node(leaf, level, end))) {
        if (level > 0) {
          --level;
          continue;
        }
        visit(leaf);
      }
      leaf += int64_t{1} << level;
      level = lowest_bit(leaf - first);
    }
  }

  // Adds mass / sqrt(squared) / kRsqrtScale, to 0.07 %, with the fast inverse square root and the
  // constants of Moroz et al. 2018. Hardware estimates would differ between processors.
  TORCHFOF_HD static Floats add_rsqrt(Floats sum, Floats mass, Floats squared) {
    const auto guess = cast<Floats>(0x5F1FFFF9 - (cast<Ints>(squared) >> 1));
    return Simd::fma(mass * guess, Simd::fma(-squared, guess * guess, splat(2.38924456F)), sum);
  }

  // The squared distance at which a point has the potential of GADGET's cubic spline, to 0.2 %.
  TORCHFOF_HD static Floats softened(Floats squared) {
    constexpr float kCore = kPlummer * kPlummer;
    const Floats inside = max(1 - squared, Floats{});
    const Floats inside_squared = inside * inside;
    const Floats core = Simd::fma(squared * squared, splat(-1.2F * kCore), splat(kCore));
    return Simd::fma(inside_squared * inside_squared, core, squared);
  }

  // Returns minus the potential: the sum of m / r over the list's other bodies.
  TORCHFOF_HD Floats well_depth() const {
    const MassNode own = trees_.nodes[2 * leaf_];
    Floats sum{};
    const auto opens = [&](const MassNode& node) {
      const float* x = node.center.x;
      // Deep inside the softening, a node is a point however near it is.
      float distance = kPlummer * kPlummer / 16;
      for (int axis = 0; axis < 3; ++axis) {
        const float gap = x[axis] - min_of(max_of(x[axis], own.low[axis]), own.high[axis]);
        distance += gap * gap;
      }
      if (node.size_squared > kOpeningAngle * kOpeningAngle * distance) {
        return true;
      }
      const Floats squared = softened(squared_distance(x[0], x[1], x[2]));
      sum = add_rsqrt(sum, splat(node.center.mass), squared);
      return false;
    };
    traverse(opens, [&](int64_t j) {
      const BodyLeaf& leaf = trees_.leaves[j];
      Floats part{};
      const auto add_all = [&](auto soften) {
        for (int slot = 0; slot < kLeafSlots; slot += 2) {
          const Floats one = soften(squared_distance(leaf, slot));
          const Floats other = soften(squared_distance(leaf, slot + 1));
          part = add_rsqrt(part, splat(leaf.mass[slot]), one);
          sum = add_rsqrt(sum, splat(leaf.mass[slot + 1]), other);
        }
      };
      if (Simd::any(squared_distance(trees_.nodes[2 * j]) < 1)) {
        add_all([&](Floats squared) { return softened(squared); });
      } else {
        add_all([&](Floats squared) { return squared; });
      }
      sum += part;
    });
    const auto mass = load<Floats>(trees_.leaves[leaf_].mass + lane_);
    const Floats self = add_rsqrt(Floats{}, mass, softened(Floats{}));
    return kRsqrtScale * max(sum - self, Floats{});
  }

  // Solves for the squared smoothing length h^2 at which the kernel sum is kNeighborWeight. It uses
  // Newton's method in log h, and halves the largest step whenever the direction reverses.
  TORCHFOF_HD Floats smoothing_squared() const {
    constexpr float kMinSquared = 1e-8F;             // h stays above 1e-4 of the softening radius
    constexpr float kCrowded = 8 * kNeighborWeight;  // beyond this, the sum is not finished
    constexpr int kMaxIterations = 32;
    const int count = trees_.ranges[leaf_].count;
    Floats squared{};
    for (int slot = 0; slot < count; ++slot) {
      squared += squared_distance(trees_.leaves[leaf_], slot);
    }
    // The first guess is a little more than the mean squared distance within the leaf.
    const Floats guess = squared * (1.4F / static_cast<float>(count));
    squared = max(guess, splat(kMinSquared));
    // `reach` is zero once a lane has converged. A leaf far narrower than the smallest h exceeds
    // the weight by itself, so it needs no walk through the many bodies within that h.
    Floats reach = 16 * guess < kMinSquared ? Floats{} : squared;
    Floats max_step = splat(0.5F);
    Floats last_step{};
    for (int iteration = 0; iteration < kMaxIterations && Simd::any(reach > 0); ++iteration) {
      const Floats scale = 1 / squared;
      Floats sum_t4{};
      Floats sum_t5{};
      Floats cutoff = reach;
      traverse([&](const MassNode& node) { return Simd::any(squared_distance(node) < cutoff); },
               [&](int64_t j) {
                 for (int slot = 0; slot < trees_.ranges[j].count; ++slot) {
                   const Floats distance = squared_distance(trees_.leaves[j], slot);
                   const Floats t = max(Simd::fma(-distance, scale, splat(1)), Floats{});
                   const Floats power = (t * t) * (t * t);
                   sum_t4 += power;
                   sum_t5 = Simd::fma(power, t, sum_t5);
                 }
                 cutoff = sum_t5 > kCrowded ? Floats{} : cutoff;
               });
      const Floats weight = max(sum_t5 - 1, splat(1e-3F));
      // The derivative of log weight with respect to log h, kept in a range that is safe.
      const Floats slope = min(max(10 * (sum_t4 - sum_t5) / weight, splat(1)), splat(8));
      Floats step = 2 * (kNeighborWeight - weight) / ((kNeighborWeight + weight) * slope);
      step = sum_t5 > kCrowded ? splat(-1) : step;
      max_step = step * last_step < 0 ? 0.5F * max_step : max_step;
      last_step = step = min(max(step, -max_step), max_step);
      // A Padé approximant of exp(2 step), since exp itself rounds differently on each platform.
      const Floats next = max(squared * (1 + step * (1 + step / 3)) / (1 - step * (1 - step / 3)),
                              splat(kMinSquared));
      const Floats change = max(next - squared, squared - next) * scale;
      squared = reach > 0 ? next : squared;
      reach = reach > 0 ? (change > 0.5F ? next : Floats{}) : reach;
    }
    return squared;
  }

  // Writes the two nearest denser bodies within reach, or -1. In a tie, the earlier is denser.
  TORCHFOF_HD void find_denser(const float* smoothings, int32_t* links) const {
    const int32_t numbers[kLeafSlots] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    auto entry = load<Ints>(numbers + lane_);
    const LeafRange own_range = trees_.ranges[leaf_];
    const auto own = load<Floats>(smoothings + leaf_ * kLeafSlots + lane_);
    const Floats next_float = cast<Floats>(cast<Ints>(own) + 1);
    Floats nearest = entry < own_range.count ? kLinkRadiusSquared * own : Floats{};
    Floats second = nearest;
    entry += static_cast<int32_t>(own_range.first_entry);
    Ints found[2] = {Ints{} - 1, Ints{} - 1};
    const auto search = [&](int64_t j, auto is_denser) {
      const LeafRange range = trees_.ranges[j];
      Ints other = static_cast<int32_t>(range.first_entry) - Ints{};
      for (int slot = 0; slot < range.count; ++slot, other += 1) {
        const Floats other_h2 = splat(smoothings[j * kLeafSlots + slot]);
        const Floats separation = squared_distance(trees_.leaves[j], slot);
        const Floats distance = is_denser(other_h2, other) ? separation : splat(HUGE_VALF);
        found[1] = distance < nearest ? found[0] : (distance < second ? other : found[1]);
        found[0] = distance < nearest ? other : found[0];
        second = min(second, max(nearest, distance));
        nearest = min(nearest, distance);
      }
    };
    // Its own leaf comes first, which leaves little of the others within reach.
    search(leaf_, [&](Floats other_h2, Ints other) {
      return other_h2 < (other < entry ? next_float : own);
    });
    traverse([&](const MassNode& node) { return Simd::any(squared_distance(node) < second); },
             [&](int64_t j) {
               if (const Floats bound = j < leaf_ ? next_float : own; j != leaf_) {
                 search(j, [&](Floats other_h2, Ints /*other*/) { return other_h2 < bound; });
               }
             });
    memcpy(links, &found[0], sizeof(Ints));
    memcpy(links + kLeafSlots, &found[1], sizeof(Ints));
  }

  const ListTrees& trees_;
  int64_t leaf_;
  int lane_;
  Floats x_[3];
};

}  // namespace torchfof
