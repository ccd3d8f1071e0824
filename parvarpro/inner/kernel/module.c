/* The module `_native`: checks Python's arguments, and hands them to the other files. `_native.pyi` describes it. */
#include "kernel.h"

#include <limits.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

/* Must equal REVISION in `__init__.py`. */
enum { REVISION = 4 };

static const char MATRIX[] = "parvarpro.matrix", DENSE[] = "parvarpro.dense";
/* The product of two sides of a matrix to factor must fit an int, and the sum of a few of any other. */
enum { LONGEST_SIDE = 1 << 15, LONGEST_SIDE_OF_M = INT_MAX / 4 };

/* The arrays that one call has borrowed. */
typedef struct {
    Py_buffer views[6];
    int count;
    bool has_failed;
} Borrowed;

/* The values of a contiguous array of `length` doubles ("d") or ints ("i"). NULL once any borrowing has failed. */
static void *borrow(Borrowed *all, PyObject *array, const char *format, Py_ssize_t length, int flags)
{
    Py_buffer *view = &all->views[all->count];
    if (all->has_failed || (all->has_failed = PyObject_GetBuffer(array, view, flags | PyBUF_FORMAT | PyBUF_ND) < 0))
        return NULL;
    all->count++;
    if ((all->has_failed = strcmp(view->format, format) || view->len != length * view->itemsize)) {
        PyErr_Format(PyExc_ValueError, "an array must have %zd entries of the type '%s'", length, format);
        return NULL;
    }
    return view->buf;
}

static void give_back(Borrowed *all)
{
    while (all->count) PyBuffer_Release(&all->views[--all->count]);
}

static int as_matrix(PyObject *capsule, void *target)
{
    return (*(Matrix **)target = PyCapsule_GetPointer(capsule, MATRIX)) != NULL;
}

static int as_handle(PyObject *number, void *target)
{
    *(void **)target = PyLong_AsVoidPtr(number);
    return !PyErr_Occurred();
}

static void free_capsule(PyObject *capsule) { matrix_free(PyCapsule_GetPointer(capsule, MATRIX)); }

static bool is_csr(int rows, int columns, int count, const int *pointers, const int *indices)
{
    int faults = pointers[0] != 0 || pointers[rows] != count;
    for (int i = 0; i < rows; i++) faults |= pointers[i] > pointers[i + 1];
    for (int k = 0; k < count; k++) faults |= (unsigned)indices[k] >= (unsigned)columns;
    return !faults;
}

static PyObject *py_matrix(PyObject *module, PyObject *arguments)
{
    int columns, dense_rows, rows, count;
    PyObject *top, *arrays[3], *capsule = NULL;
    Borrowed all = {0};
    if (!PyArg_ParseTuple(arguments, "iiOiiOOO", &columns, &dense_rows, &top, &rows, &count, arrays, arrays + 1,
                          arrays + 2))
        return NULL;
    if (columns < 1 || (unsigned)(columns | dense_rows | rows) > LONGEST_SIDE_OF_M || dense_rows + rows < 1)
        return PyErr_Format(PyExc_ValueError, "the kernel takes no matrix of %d + %d by %d", dense_rows, rows, columns);
    const double *dense = borrow(&all, top, "d", (Py_ssize_t)dense_rows * columns, 0);
    const int *pointers = borrow(&all, arrays[0], "i", rows + 1, 0), *indices = borrow(&all, arrays[1], "i", count, 0);
    const double *entries = borrow(&all, arrays[2], "d", count, 0);
    if (!all.has_failed) {
        Matrix *M;
        if (!is_csr(rows, columns, count, pointers, indices))
            PyErr_SetString(PyExc_ValueError, "the indices of a sparse matrix lie outside its shape");
        else if (!(M = matrix_new(columns, dense_rows, dense, rows, pointers, indices, entries))) PyErr_NoMemory();
        else if (!(capsule = PyCapsule_New(M, MATRIX, free_capsule))) matrix_free(M);
    }
    give_back(&all);
    return capsule;
}

static PyObject *py_product(PyObject *module, PyObject *arguments)
{
    Matrix *M;
    PyObject *source, *target;
    int is_adjoint;
    Borrowed all = {0};
    if (!PyArg_ParseTuple(arguments, "O&OOp", as_matrix, &M, &source, &target, &is_adjoint)) return NULL;
    const double *in = borrow(&all, source, "d", is_adjoint ? M->rows : M->columns, 0);
    double *out = borrow(&all, target, "d", is_adjoint ? M->columns : M->rows, PyBUF_WRITABLE);
    if (!all.has_failed) (is_adjoint ? matrix_apply_adjoint : matrix_apply)(M, in, out);
    give_back(&all);
    return all.has_failed ? NULL : Py_NewRef(Py_None);
}

/* The arguments that both methods start with. */
typedef struct {
    Matrix *M;
    PyObject *precondition, *v, *z, *rhs, *x, *test;
    Py_ssize_t limit;
} Solve;

#define SOLVE_FORMAT "O&(OOO)OOOn"
#define SOLVE_FIELDS(s) as_matrix, &s.M, &s.precondition, &s.v, &s.z, &s.rhs, &s.x, &s.test, &s.limit

static Preconditioner borrow_preconditioner(Borrowed *all, const Solve *s)
{
    if (s->precondition == Py_None) return (Preconditioner){0};
    int n = s->M->columns;
    double *v = borrow(all, s->v, "d", n, PyBUF_WRITABLE);
    return (Preconditioner){s->precondition, v, borrow(all, s->z, "d", n, 0)};
}

static PyObject *finish(Borrowed *all, Outcome outcome)
{
    give_back(all);
    if (all->has_failed || outcome.iterations < 0) return NULL;
    return Py_BuildValue("nO", outcome.iterations, outcome.exhausted ? Py_True : Py_False);
}

static PyObject *py_lsqr(PyObject *module, PyObject *arguments)
{
    Solve s;
    double rhs_norm;
    Borrowed all = {0};
    if (!PyArg_ParseTuple(arguments, SOLVE_FORMAT "d", SOLVE_FIELDS(s), &rhs_norm)) return NULL;
    Preconditioner P = borrow_preconditioner(&all, &s);
    const double *rhs = borrow(&all, s.rhs, "d", s.M->rows, 0);
    double *x = borrow(&all, s.x, "d", s.M->columns, PyBUF_WRITABLE);
    return finish(&all, all.has_failed ? (Outcome){0} : lsqr(s.M, P, rhs, x, rhs_norm, s.test, Py_MAX(s.limit, 0)));
}

static PyObject *py_normal_cg(PyObject *module, PyObject *arguments)
{
    Solve s;
    unsigned short kept;
    Borrowed all = {0};
    if (!PyArg_ParseTuple(arguments, SOLVE_FORMAT "H", SOLVE_FIELDS(s), &kept)) return NULL;
    Preconditioner P = borrow_preconditioner(&all, &s);
    const double *rhs = borrow(&all, s.rhs, "d", s.M->columns, 0);
    double *x = borrow(&all, s.x, "d", s.M->columns, PyBUF_WRITABLE);
    return finish(&all, all.has_failed ? (Outcome){0} : normal_cg(s.M, P, rhs, x, kept, s.test, Py_MAX(s.limit, 0)));
}

static int as_dense(PyObject *capsule, void *target)
{
    return (*(Dense **)target = PyCapsule_GetPointer(capsule, DENSE)) != NULL;
}

static void free_dense(PyObject *capsule) { free(PyCapsule_GetPointer(capsule, DENSE)); }

static bool is_side(int length, int longest)
{
    if (length < 1 || length > longest) PyErr_Format(PyExc_ValueError, "a side must have 1 to %d entries", longest);
    return !PyErr_Occurred();
}

static PyObject *py_dense_factor(PyObject *module, PyObject *arguments)
{
    int rows, columns;
    PyObject *array, *capsule;
    double inverse_norm;
    Borrowed all = {0};
    if (!(PyArg_ParseTuple(arguments, "(ii)O", &rows, &columns, &array) && is_side(rows, LONGEST_SIDE) &&
          is_side(columns, rows)))
        return NULL;
    const double *entries = borrow(&all, array, "d", rows * columns, 0);
    Dense *D = entries ? dense_new(rows, columns, entries, &inverse_norm) : NULL;
    give_back(&all);
    if (!D) return entries ? PyErr_NoMemory() : NULL;
    if (!(capsule = PyCapsule_New(D, DENSE, free_dense))) {
        free(D);
        return NULL;
    }
    return Py_BuildValue("Ndd", capsule, inverse_norm, isfinite(inverse_norm) ? dense_norm(D) : NAN);
}

static PyObject *py_dense_solve(PyObject *module, PyObject *arguments)
{
    Dense *D;
    int count;
    PyObject *arrays[3];
    double length = 0, slope = 0;
    Borrowed all = {0};
    if (!(PyArg_ParseTuple(arguments, "O&iOOO", as_dense, &D, &count, arrays, arrays + 1, arrays + 2) &&
          is_side(count, dense_rows(D))))
        return NULL;
    const double *data = borrow(&all, arrays[0], "d", count, 0);
    double *x = borrow(&all, arrays[1], "d", dense_columns(D), PyBUF_WRITABLE);
    double *residual = borrow(&all, arrays[2], "d", dense_rows(D), PyBUF_WRITABLE);
    if (!all.has_failed) length = dense_solve(D, count, data, x, residual, &slope);
    give_back(&all);
    return all.has_failed ? NULL : Py_BuildValue("dd", length, slope);
}

static PyObject *py_dense_jacobian(PyObject *module, PyObject *arguments)
{
    Dense *D;
    Tables T;
    int layers, is_full, outcome = 0;
    PyObject *tables, *in[2], *out[3];
    Borrowed all = {0};
    if (!(PyArg_ParseTuple(arguments, "O&(iii)OOOpOOO", as_dense, &D, &T.count, &layers, &T.rows, &tables, in, in + 1,
                           &is_full, out, out + 1, out + 2) &&
          is_side(T.count, dense_rows(D)) && is_side(T.rows, dense_rows(D))))
        return NULL;
    T.has_offset = layers > dense_columns(D);
    T.values = borrow(&all, tables, "d", (Py_ssize_t)T.count * (dense_columns(D) + T.has_offset) * T.rows, 0);
    const double *x = borrow(&all, in[0], "d", dense_columns(D), 0);
    const double *residual = borrow(&all, in[1], "d", dense_rows(D), 0);
    double *R = borrow(&all, out[0], "d", T.count * T.count, PyBUF_WRITABLE);
    double *c = borrow(&all, out[1], "d", T.count, PyBUF_WRITABLE);
    double *sizes = borrow(&all, out[2], "d", T.count, PyBUF_WRITABLE);
    if (!all.has_failed) outcome = dense_jacobian(D, T, x, residual, is_full, R, c, sizes);
    give_back(&all);
    return all.has_failed ? NULL : outcome < 0 ? PyErr_NoMemory() : PyBool_FromLong(outcome);
}

static PyObject *py_dense_step(PyObject *module, PyObject *arguments)
{
    int count;
    PyObject *arrays[4];
    double inverse_norm = 0;
    Borrowed all = {0};
    if (!(PyArg_ParseTuple(arguments, "iOOOO", &count, arrays, arrays + 1, arrays + 2, arrays + 3) &&
          is_side(count, LONGEST_SIDE)))
        return NULL;
    const double *R = borrow(&all, arrays[0], "d", count * count, 0), *c = borrow(&all, arrays[1], "d", count, 0);
    double *lengths = borrow(&all, arrays[2], "d", count, PyBUF_WRITABLE);
    double *step = borrow(&all, arrays[3], "d", count, PyBUF_WRITABLE);
    if (!all.has_failed) inverse_norm = dense_step(count, R, c, lengths, step);
    give_back(&all);
    return all.has_failed ? NULL : PyFloat_FromDouble(inverse_norm);
}

/* A function of scipy.linalg.cython_blas. Its capsule's name is its signature, which shows the width of integers. */
static void *blas_function(PyObject *capsule)
{
    const char *signature = PyCapsule_GetName(capsule);
    if (signature && (strstr(signature, "(int *") || strstr(signature, " int *")))
        return PyCapsule_GetPointer(capsule, signature);
    PyErr_SetString(PyExc_ImportError, "SciPy's BLAS does not take 32-bit integers");
    return NULL;
}

static PyObject *py_link_arithmetic(PyObject *module, PyObject *arguments)
{
    PyObject *ddot, *daxpy, *dgemv, *hypot;
    if (!(PyArg_ParseTuple(arguments, "OOOO", &ddot, &daxpy, &dgemv, &hypot) &&
          (arithmetic.ddot = blas_function(ddot)) && (arithmetic.daxpy = blas_function(daxpy)) &&
          (arithmetic.dgemv = blas_function(dgemv))))
        return NULL;
    arithmetic.hypot = Py_NewRef(hypot);
    return Py_NewRef(Py_None);
}

static PyObject *py_link_petsc(PyObject *module, PyObject *arguments)
{
    PyObject *address_of;
    int integer_bytes;
    if (!PyArg_ParseTuple(arguments, "Oi", &address_of, &integer_bytes)) return NULL;
    return petsc_link(address_of, integer_bytes) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *py_fill_shell(PyObject *module, PyObject *arguments)
{
    void *mat;
    Matrix *M;
    if (!PyArg_ParseTuple(arguments, "O&O&", as_handle, &mat, as_matrix, &M)) return NULL;
    return petsc_fill_shell(mat, M) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *py_set_test(PyObject *module, PyObject *arguments)
{
    void *ksp;
    PyObject *context, *test, *errors;
    if (!(PyArg_ParseTuple(arguments, "O&O!", as_handle, &ksp, &PyTuple_Type, &context) &&
          PyArg_ParseTuple(context, "OO!", &test, &PyList_Type, &errors)))
        return NULL;
    return petsc_set_test(ksp, context) ? Py_NewRef(Py_None) : NULL;
}

#define FUNCTION(name) {#name, py_##name, METH_VARARGS, NULL}

static PyMethodDef functions[] = {
    FUNCTION(dense_factor), FUNCTION(dense_solve), FUNCTION(dense_jacobian), FUNCTION(dense_step),
    FUNCTION(matrix),     FUNCTION(product),    FUNCTION(lsqr),     FUNCTION(normal_cg), FUNCTION(link_arithmetic),
    FUNCTION(link_petsc), FUNCTION(fill_shell), FUNCTION(set_test), {NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1, .m_methods = functions};

PyMODINIT_FUNC PyInit__native(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "REVISION", REVISION) < 0) Py_CLEAR(module);
    return module;
}
