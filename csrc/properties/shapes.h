// The ellipsoid whose own points have a reduced inertia tensor of its shape (Allgood et al. 2006).
//
// It starts as a sphere and keeps its major axis. Once it hardly moves, its points are fixed and
// only their weights follow it, so that it ends at a solution that can be differentiated. Sums run
// in one order on every backend.
#pragma once

#include "catalog/moments.h"

namespace torchfof {

// The relative changes in a round below which the points are fixed, and the shape is final.
inline constexpr double kChoiceTolerance = 2e-3;
inline constexpr double kShapeTolerance = 1e-6;
// A few points may step in and out for ever.
inline constexpr int kChoiceRounds = 50;
inline constexpr int kShapeRounds = 200;

struct Matrix {
  double at[3][3] = {};

  TORCHFOF_HD double dot(int row, const double* x) const {
    return at[row][0] * x[0] + at[row][1] * x[1] + at[row][2] * x[2];
  }

  TORCHFOF_HD double squared_image(const double* x) const {
    const double image[3] = {dot(0, x), dot(1, x), dot(2, x)};
    return image[0] * image[0] + image[1] * image[1] + image[2] * image[2];
  }
};

// Jacobi's rotations leave the eigenvalues on the diagonal. The rows of `vectors` are the matrix's
// basis, and come back as its eigenvectors.
TORCHFOF_HD inline Matrix diagonalize(Matrix& symmetric, Matrix vectors) {
  auto& a = symmetric.at;
  for (int step = 0; step < 24; ++step) {
    const int p = step % 3;
    const int q = (step + 1) % 3;
    const int other = (step + 2) % 3;
    if (std::fabs(a[p][q]) <= 1e-12 * (a[p][p] + a[q][q])) {
      continue;
    }
    const double slope = (a[q][q] - a[p][p]) / (2 * a[p][q]);
    const double tangent = (slope < 0 ? -1 : 1) / (std::fabs(slope) + std::sqrt(slope * slope + 1));
    const double cosine = 1 / std::sqrt(tangent * tangent + 1);
    const auto turn = [&](double& x, double& y) {
      const double turned = cosine * (x - tangent * y);
      y = cosine * (y + tangent * x);
      x = turned;
    };
    a[p][p] -= tangent * a[p][q];
    a[q][q] += tangent * a[p][q];
    a[p][q] = a[q][p] = 0;
    turn(a[other][p], a[other][q]);
    a[p][other] = a[other][p];
    a[q][other] = a[other][q];
    for (int axis = 0; axis < 3; ++axis) {
      turn(vectors.at[p][axis], vectors.at[q][axis]);
    }
  }
  return vectors;
}

struct Inertia {
  Matrix tensor;  // its lower triangle
  double mass = 0;
  int64_t count = 0;

  TORCHFOF_HD void add(const Inertia& other) {
    mass += other.mass;
    count += other.count;
    for (int i = 0; i < 3; ++i) {
      for (int j = 0; j <= i; ++j) {
        tensor.at[i][j] += other.tensor.at[i][j];
      }
    }
  }
};

// A row of the result.
struct Ellipsoid {
  double ratios[3];  // of the axes to the first, descending; NaN if there is no solution
  Matrix axes;       // unit rows, each with its largest entry positive
  Matrix choice;     // maps the points that count into the unit ball
};

struct Fit {
  Matrix to_ball;
  bool chosen;
  bool done;

  TORCHFOF_HD Inertia inertia(const Matrix& choice, const double* points, const double* masses,
                              const int64_t* begin, const int64_t* end) const {
    Inertia sum;
    for (const int64_t* id = begin; id < end; ++id) {
      const double* x = points + 3 * *id;
      const double depth = choice.squared_image(x);
      // The center has no direction. A branch would be mispredicted all along the edge.
      const auto counts = static_cast<int>(depth > 1e-12) & static_cast<int>(depth < 1);
      const double mass = masses[*id] * counts;
      const double weight = mass / greater(chosen ? to_ball.squared_image(x) : depth, 1e-30);
      sum.mass += mass;
      sum.count += counts;
      const double weighted[3] = {weight * x[0], weight * x[1], weight * x[2]};
      auto& at = sum.tensor.at;
      at[0][0] += weighted[0] * x[0];
      at[1][0] += weighted[1] * x[0];
      at[1][1] += weighted[1] * x[1];
      at[2][0] += weighted[2] * x[0];
      at[2][1] += weighted[2] * x[1];
      at[2][2] += weighted[2] * x[2];
    }
    return sum;
  }

  // The tensor along the present axes, in which it is nearly diagonal, and per unit mass. At a
  // solution, it holds the squared ratios.
  TORCHFOF_HD static Matrix along(const Matrix& axes, Inertia sum, double radius) {
    auto& a = sum.tensor.at;
    a[0][1] = a[1][0];
    a[0][2] = a[2][0];
    a[1][2] = a[2][1];
    const double scale = 3 / (sum.mass * radius * radius);
    Matrix turned;
    for (int i = 0; i < 3; ++i) {
      const double* axis = axes.at[i];
      const double image[3] = {sum.tensor.dot(0, axis), sum.tensor.dot(1, axis),
                               sum.tensor.dot(2, axis)};
      for (int j = 0; j <= i; ++j) {
        turned.at[i][j] = turned.at[j][i] = scale * axes.dot(j, image);
      }
    }
    return turned;
  }

  TORCHFOF_HD void follow(const Inertia& sum, int round, double radius, int64_t fewest,
                          Ellipsoid& out) {
    Matrix tensor = along(out.axes, sum, radius);
    auto& a = tensor.at;
    Matrix excess = tensor;
    double change = 0;
    for (int i = 0; i < 3; ++i) {
      excess.at[i][i] -= out.ratios[i] * out.ratios[i];
      for (int j = 0; j <= i; ++j) {
        change = greater(change, std::fabs(excess.at[i][j]) / (out.ratios[i] * out.ratios[j]));
      }
    }
    chosen = chosen || change < kChoiceTolerance || round >= kChoiceRounds;
    done = change < kShapeTolerance;
    // Among many points, a round goes three fifths of the way. Near the end, it is safe to go on.
    for (int k = 0; change < 0.15 && k < 9; ++k) {
      a[k / 3][k % 3] += 2.0 / 3 * excess.at[k / 3][k % 3];
    }

    const Matrix vectors = diagonalize(tensor, out.axes);
    const double major = greater(a[0][0], greater(a[1][1], a[2][2]));
    const double minor = lesser(a[0][0], lesser(a[1][1], a[2][2]));
    if (sum.count < fewest || !(minor > 1e-8 * major) || (!done && round + 1 == kShapeRounds)) {
      out.ratios[0] = out.ratios[1] = out.ratios[2] = NAN;
      done = true;
      return;
    }
    for (int k = 0; k < 3; ++k) {
      int rank = 0;
      double largest = 0;
      for (int j = 0; j < 3; ++j) {
        rank += static_cast<int>(a[j][j] > a[k][k] || (a[j][j] == a[k][k] && j < k));
        largest = std::fabs(vectors.at[k][j]) > std::fabs(largest) ? vectors.at[k][j] : largest;
      }
      out.ratios[rank] = std::sqrt(a[k][k] / major);
      for (int j = 0; j < 3; ++j) {
        out.axes.at[rank][j] = largest < 0 ? -vectors.at[k][j] : vectors.at[k][j];
        to_ball.at[rank][j] = vectors.at[k][j] / (out.ratios[rank] * radius);
      }
    }
    if (!chosen) {
      out.choice = to_ball;
    }
  }
};

// `points` are offsets from the center of their list. There is no solution if an ellipsoid goes
// flat, or is left with fewer than `fewest` points besides the center.
template <class Backend>
void fit_ellipsoids(Backend& backend, const double* points, const double* masses,
                    const MemberLists& lists, const double* radii, int64_t fewest, Ellipsoid* out) {
  const Pieces pieces{lists};
  const auto by_piece = backend.template allocate<Inertia>(pieces.slots());
  const auto by_list = backend.template allocate<Fit>(lists.count);
  Inertia* partial = by_piece.data();
  Fit* fit = by_list.data();
  backend.for_each(lists.count, [=] TORCHFOF_HD(int64_t h) {
    // The margin keeps a point that defines the radius inside the sphere.
    const double scale = (1 - 1e-9) / radii[h];
    fit[h] = {{{{scale, 0, 0}, {0, scale, 0}, {0, 0, scale}}}, false, false};
    out[h] = {{1, 1, 1}, {{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}}, fit[h].to_ball};
  });
  const auto sum_pieces = [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    pieces.visit(begin, end, [&](int64_t h, int64_t slot, int64_t first, int64_t last) {
      if (!fit[h].done) {
        partial[slot] = fit[h].inertia(out[h].choice, points, masses, lists.members + first,
                                       lists.members + last);
      }
    });
  };
  const auto moves = [=] TORCHFOF_HD(int64_t h) { return !fit[h].done; };
  // To look is to wait for the device, so it is done in every twentieth round.
  for (int round = 0; round % 20 != 0 || any_of(backend, lists.count, moves); ++round) {
    backend.for_ranges(pieces.slots(), sum_pieces, 64);
    const auto follow = [=] TORCHFOF_HD(int64_t h) {
      if (!fit[h].done) {
        Inertia sum;
        for (int64_t slot = pieces.first_slot(h); slot < pieces.first_slot(h + 1); ++slot) {
          sum.add(partial[slot]);
        }
        fit[h].follow(sum, round, radii[h], fewest, out[h]);
      }
    };
    backend.for_each(lists.count, follow, 256);
  }
}

}  // namespace torchfof
