// The Python module. Importing it registers the operators; its own functions take no tensors.
#include <Python.h>

#include <stdexcept>

#include "cpu/instruction_set.h"

namespace {

PyObject* instruction_sets(PyObject* /*module*/, PyObject* /*unused*/) {
  const std::vector<std::string> names = torchfof::instruction_sets();
  PyObject* list = PyList_New(std::ssize(names));
  for (Py_ssize_t k = 0; list != nullptr && k < std::ssize(names); ++k) {
    PyList_SetItem(list, k, PyUnicode_FromString(names[k].c_str()));
  }
  return list;
}

PyObject* instruction_set(PyObject* /*module*/, PyObject* /*unused*/) {
  return PyUnicode_FromString(torchfof::instruction_set().c_str());
}

PyObject* use_instruction_set(PyObject* /*module*/, PyObject* name) {
  if (const char* text = PyUnicode_AsUTF8(name); text != nullptr) {
    try {
      torchfof::use_instruction_set(text);
      Py_RETURN_NONE;
    } catch (const std::invalid_argument& error) {
      PyErr_SetString(PyExc_ValueError, error.what());
    }
  }
  return nullptr;
}

}  // namespace

// NOLINTNEXTLINE(bugprone-reserved-identifier): Python asks for this name
PyMODINIT_FUNC PyInit__C() {
  static PyMethodDef methods[] = {{"instruction_sets", instruction_sets, METH_NOARGS, nullptr},
                                  {"instruction_set", instruction_set, METH_NOARGS, nullptr},
                                  {"use_instruction_set", use_instruction_set, METH_O, nullptr},
                                  {}};
  static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_C", nullptr, -1, methods};
  PyObject* module = PyModule_Create(&definition);
  if (module != nullptr && PyModule_AddStringConstant(module, "compiler", __VERSION__) < 0) {
    Py_CLEAR(module);
  }
  return module;
}
