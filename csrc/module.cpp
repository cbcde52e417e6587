// The Python module. Importing it registers the operators; it has no tensor in its own interface.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "cpu/instruction_set.h"

PYBIND11_MODULE(_C, module) {
  module.attr("compiler") = __VERSION__;
  module.def("instruction_sets", torchfof::instruction_sets);
  module.def("instruction_set", torchfof::instruction_set);
  module.def("use_instruction_set", torchfof::use_instruction_set);
}
