// Halo shapes from the iterated reduced inertia tensor (Allgood et al. 2006).
//
// The ellipsoid starts as a sphere and keeps the length of its major axis. Once it hardly changes,
// its points are frozen and only their weights are iterated, so that it converges to a solution
// that can be differentiated. Sums run in the same order on every backend.
#pragma once

#include "catalog/list_sums.h"

namespace torchfof {

// The relative change per iteration below which the points are frozen, or the shape has converged.
inline constexpr double kSelectionTolerance = 2e-3;
inline constexpr double kShapeTolerance = 1e-6;
// The iterations are limited, because a few points may step in and out forever.
inline constexpr int kSelectionRounds = 50;
inline constexpr int kShapeRounds = 200;
// A plain iteration removes about 3/5 of the error, so near the solution its step is lengthened.
inline constexpr double kOverRelaxation = 2.0 / 3;
inline constexpr double kOverRelaxBelow = 0.15;
inline constexpr double kFlat = 1e-8;  // an ellipsoid is flat below this squared axis ratio

struct Matrix3 {
  double at[3][3] = {};

  TORCHFOF_HD double dot(int row, const double* x) const {
    return at[row][0] * x[0] + at[row][1] * x[1] + at[row][2] * x[2];
  }

  TORCHFOF_HD double mapped_squared(const double* x) const {
    const double image[3] = {dot(0, x), dot(1, x), dot(2, x)};
    return image[0] * image[0] + image[1] * image[1] + image[2] * image[2];
  }
};

// Jacobi's rotations leave the eigenvalues on the diagonal. The rows of `vectors` are the matrix's
// basis, and come back as its eigenvectors.
TORCHFOF_HD inline Matrix3 diagonalize(Matrix3& symmetric, Matrix3 vectors) {
  auto& a = symmetric.at;
  for (int step = 0; step < 24; ++step) {  // eight sweeps over the three off-diagonal elements
    const int p = step % 3;
    const int q = (step + 1) % 3;
    const int other = (step + 2) % 3;
    if (std::fabs(a[p][q]) <= 1e-12 * (a[p][p] + a[q][q])) {
      continue;
    }
    const double cot_2theta = (a[q][q] - a[p][p]) / (2 * a[p][q]);
    const double tangent = (cot_2theta < 0 ? -1 : 1) /
                           (std::fabs(cot_2theta) + std::sqrt(cot_2theta * cot_2theta + 1));
    const double cosine = 1 / std::sqrt(tangent * tangent + 1);
    const auto rotate = [&](double& x, double& y) {
      const double rotated = cosine * (x - tangent * y);
      y = cosine * (y + tangent * x);
      x = rotated;
    };
    a[p][p] -= tangent * a[p][q];
    a[q][q] += tangent * a[p][q];
    a[p][q] = a[q][p] = 0;
    rotate(a[other][p], a[other][q]);
    a[p][other] = a[other][p];
    a[q][other] = a[other][q];
    for (int axis = 0; axis < 3; ++axis) {
      rotate(vectors.at[p][axis], vectors.at[q][axis]);
    }
  }
  return vectors;
}

struct Inertia {
  Matrix3 tensor;  // its lower triangle
  double mass = 0;
  double count = 0;
};

// The result for one list. Python reads it as a [7, 3] tensor.
struct Ellipsoid {
  double ratios[3];   // the axis lengths over the major one; NaN if there is no solution
  Matrix3 axes;       // unit rows, each with its largest entry positive
  Matrix3 selection;  // maps the selected points into the unit sphere
};

struct EllipsoidFit {
  Matrix3 to_sphere;
  bool frozen;
  bool done;

  TORCHFOF_HD Inertia inertia(const Matrix3& selection, const double* points, const double* masses,
                              const int64_t* begin, const int64_t* end) const {
    Inertia sum;
    for (const int64_t* id = begin; id < end; ++id) {
      const double* x = points + 3 * *id;
      const double radius_squared = selection.mapped_squared(x);
      // A point at the center has no direction. A branch would be mispredicted near the surface.
      const auto is_inside =
          static_cast<int>(radius_squared > 1e-12) & static_cast<int>(radius_squared < 1);
      const double mass = masses[*id] * is_inside;
      const double weight =
          mass / max_of(frozen ? to_sphere.mapped_squared(x) : radius_squared, 1e-30);
      sum.mass += mass;
      sum.count += is_inside;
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

  // Returns the tensor per unit mass in the basis of the present axes, where it is nearly diagonal.
  // At a solution its diagonal holds the squared axis ratios.
  TORCHFOF_HD static Matrix3 in_axes(const Matrix3& axes, Inertia sum, double radius) {
    auto& a = sum.tensor.at;
    a[0][1] = a[1][0];
    a[0][2] = a[2][0];
    a[1][2] = a[2][1];
    const double scale = 3 / (sum.mass * radius * radius);
    Matrix3 rotated;
    for (int i = 0; i < 3; ++i) {
      const double* axis = axes.at[i];
      const double image[3] = {sum.tensor.dot(0, axis), sum.tensor.dot(1, axis),
                               sum.tensor.dot(2, axis)};
      for (int j = 0; j <= i; ++j) {
        rotated.at[i][j] = rotated.at[j][i] = scale * axes.dot(j, image);
      }
    }
    return rotated;
  }

  TORCHFOF_HD void update(const Inertia& sum, int round, double radius, int64_t min_members,
                          Ellipsoid& out) {
    Matrix3 tensor = in_axes(out.axes, sum, radius);
    auto& a = tensor.at;
    Matrix3 residual = tensor;
    double change = 0;
    for (int i = 0; i < 3; ++i) {
      residual.at[i][i] -= out.ratios[i] * out.ratios[i];
      for (int j = 0; j <= i; ++j) {
        change = max_of(change, std::fabs(residual.at[i][j]) / (out.ratios[i] * out.ratios[j]));
      }
    }
    frozen = frozen || change < kSelectionTolerance || round >= kSelectionRounds;
    done = change < kShapeTolerance;
    for (int k = 0; change < kOverRelaxBelow && k < 9; ++k) {
      a[k / 3][k % 3] += kOverRelaxation * residual.at[k / 3][k % 3];
    }

    const Matrix3 vectors = diagonalize(tensor, out.axes);
    const double major = max_of(a[0][0], max_of(a[1][1], a[2][2]));
    const double minor = min_of(a[0][0], min_of(a[1][1], a[2][2]));
    if (sum.count < static_cast<double>(min_members) || !(minor > kFlat * major) ||
        (!done && round + 1 == kShapeRounds)) {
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
        to_sphere.at[rank][j] = vectors.at[k][j] / (out.ratios[rank] * radius);
      }
    }
    if (!frozen) {
      out.selection = to_sphere;
    }
  }
};

// `points` are offsets from the center of their list. There is no solution if an ellipsoid goes
// flat, or is left with fewer than `min_members` points besides the center.
template <class Backend>
void fit_ellipsoids(Backend& backend, const double* points, const double* masses,
                    const RaggedLists& lists, const double* radii, int64_t min_members,
                    Ellipsoid* out) {
  const auto fits = backend.template allocate<EllipsoidFit>(lists.count);
  EllipsoidFit* fit = fits.data();
  backend.for_each(lists.count, [=] TORCHFOF_HD(int64_t h) {
    // The margin keeps a point that defines the radius inside the sphere.
    const double scale = (1 - 1e-9) / radii[h];
    fit[h] = {{{{scale, 0, 0}, {0, scale, 0}, {0, 0, scale}}}, false, false};
    out[h] = {{1, 1, 1}, {{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}}, fit[h].to_sphere};
  });
  const auto of_chunk = [=] TORCHFOF_HD(int64_t h, int64_t first, int64_t last) {
    return fit[h].inertia(out[h].selection, points, masses, lists.members + first,
                          lists.members + last);
  };
  const auto is_active = [=] TORCHFOF_HD(int64_t h) { return !fit[h].done; };
  // Checking for convergence synchronizes with the GPU, so it is done every 20 iterations.
  for (int round = 0; round % 20 != 0 || any_of(backend, lists.count, is_active); ++round) {
    const auto update = [=] TORCHFOF_HD(int64_t h, const Inertia& sum) {
      fit[h].update(sum, round, radii[h], min_members, out[h]);
    };
    sum_over_lists<Inertia>(backend, lists, is_active, of_chunk, update);
  }
}

}  // namespace torchfof
