// Every operator's signature. Those with a leading underscore are private and may change.
#pragma once

namespace torchfof {

template <class Library>
void define_operators(Library& library) {
  library.def("fof(Tensor positions, float linking_length, float[] box, str algorithm) -> Tensor");
  library.def("_group(Tensor labels, int min_members) -> (Tensor, Tensor, Tensor)");
  library.def(
      "_moments(Tensor values, Tensor? masses, Tensor members, Tensor offsets, float[] box, "
      "str name) -> (Tensor, Tensor, Tensor, Tensor)");
  library.def(
      "_moments_backward(Tensor values, Tensor? masses, Tensor members, Tensor offsets, "
      "float[] box, Tensor mass, Tensor anchor, Tensor shift, Tensor variance, Tensor grad_mass, "
      "Tensor grad_shift, Tensor grad_variance) -> (Tensor, Tensor)");
  library.def("_nearest(Tensor targets, Tensor queries, float[] box) -> Tensor");
}

}  // namespace torchfof
