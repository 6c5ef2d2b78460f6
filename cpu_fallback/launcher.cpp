// Check the arguments of a launch, and call the kernel. See launcher.py.

struct Object {  // of Python
  char counts[OBJECT_HEADER - sizeof(void*)];
  const void* type;
};

struct Array : Object {  // NumPy's PyArrayObject
  long data, dimensions, shape, strides, base;
  const void* dtype;
  int flags;
};

extern "C" {

extern Object PyLong_Type, PyFloat_Type;
long PyTuple_Size(Object*);
Object* PyTuple_GetItem(Object*, long);
long PyLong_AsUnsignedLongMask(Object*);
double PyFloat_AsDouble(Object*);
void* PyEval_SaveThread();
void PyEval_RestoreThread(void*);

#define EIGHT(a, k) a[k], a[k + 1], a[k + 2], a[k + 3], a[k + 4], a[k + 5], a[k + 6], a[k + 7]

// `kinds` has `int`, `float` or a dtype for each argument, and last the type of arrays. Nothing is
// launched unless all arguments are exactly of their kinds.
bool launch_kernel(void (*kernel)(...), Object* kinds, Object* arguments, long count, long block, long threaded) {
  constexpr int WORDS = 40, FLOATS = 8, CONTIGUOUS = 1;
  const long size = PyTuple_Size(arguments);
  if (size + 1 != PyTuple_Size(kinds)) return false;
  long words[WORDS] = {count, block, threaded};
  double floats[FLOATS] = {};
  for (long k = 0, word = 3, number = 0; k < size; ++k) {
    Object *argument = PyTuple_GetItem(arguments, k), *kind = PyTuple_GetItem(kinds, k);
    if (word == WORDS || number == FLOATS) return false;
    if (argument->type == PyTuple_GetItem(kinds, size)) {
      const Array* array = static_cast<Array*>(argument);
      if (array->dtype != kind || !(array->flags & CONTIGUOUS)) return false;
      words[word++] = array->data;
    } else if (argument->type == kind && kind == &PyLong_Type) {
      words[word++] = PyLong_AsUnsignedLongMask(argument);
    } else if (argument->type == kind && kind == &PyFloat_Type) {
      floats[number++] = PyFloat_AsDouble(argument);
    } else {
      return false;
    }
  }
  void* thread = PyEval_SaveThread();
  kernel(EIGHT(floats, 0), EIGHT(words, 0), EIGHT(words, 8), EIGHT(words, 16), EIGHT(words, 24), EIGHT(words, 32));
  PyEval_RestoreThread(thread);
  return true;
}

}
