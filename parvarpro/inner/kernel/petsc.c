/* What PETSc's solvers call in each iteration: the products of a shell matrix, and the convergence test of KSPLSQR.
 *
 * PETSc's functions are looked up in the library that petsc4py has loaded, so this needs no PETSc to build, and one
 * build serves any. Their signatures and the constants below are the same from PETSc 3.18 to 3.26.
 */
#include "kernel.h"

#include <stdint.h>

enum { MATOP_MULT = 3, MATOP_MULT_TRANSPOSE = 5 };
enum { KSP_DIVERGED_NULL = -2, KSP_CONVERGED_ITERATING = 0, KSP_CONVERGED_RTOL = 2 };

typedef void (*Function)(void);

static int (*MatShellSetContext)(void *, void *), (*MatShellGetContext)(void *, void *);
static int (*MatShellSetOperation)(void *, int, Function);
static int (*VecGetArrayRead)(void *, const double **), (*VecRestoreArrayRead)(void *, const double **);
static int (*VecGetArrayWrite)(void *, double **), (*VecRestoreArrayWrite)(void *, double **);
static int (*KSPSetConvergenceTest)(void *, Function, void *, Function);
static int (*KSPLSQRGetNorms)(void *, double *, double *);
/* The one for the width of this PETSc's integers. NULL until all of the above are known. */
static Function convergence_test;

static int product(void (*apply)(Matrix *, const double *, double *), void *mat, void *source, void *target)
{
    Matrix *M;
    const double *in;
    double *out;
    int error;
    if ((error = MatShellGetContext(mat, &M)) || (error = VecGetArrayRead(source, &in)) ||
        (error = VecGetArrayWrite(target, &out)))
        return error;
    apply(M, in, out);
    return (error = VecRestoreArrayWrite(target, &out)) ? error : VecRestoreArrayRead(source, &in);
}

static int mult(void *mat, void *x, void *out) { return product(matrix_apply, mat, x, out); }

static int mult_transpose(void *mat, void *u, void *out) { return product(matrix_apply_adjoint, mat, u, out); }

/* An exception must not unwind PETSc, which would leave its vectors locked. */
static void keep_exception(PyObject *errors)
{
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    PyErr_NormalizeException(&type, &error, &traceback);
    if (traceback) PyException_SetTraceback(error, traceback);
    PyList_Append(errors, error);
    Py_XDECREF(type);
    Py_XDECREF(error);
    Py_XDECREF(traceback);
}

static int test_64(void *ksp, int64_t iteration, double residual_norm, int *reason, void *context)
{
    double arnorm;
    int error;
    *reason = KSP_CONVERGED_ITERATING;
    /* The caller has tested iteration 0, where arnorm is still that of the solve before. */
    if (iteration == 0) return 0;
    if ((error = KSPLSQRGetNorms(ksp, &arnorm, NULL))) return error;
    PyGILState_STATE lock = PyGILState_Ensure();
    int verdict = passes(PyTuple_GetItem(context, 0), residual_norm, arnorm);
    if (verdict < 0) keep_exception(PyTuple_GetItem(context, 1));
    PyGILState_Release(lock);
    if (verdict) *reason = verdict > 0 ? KSP_CONVERGED_RTOL : KSP_DIVERGED_NULL;
    return 0;
}

static int test_32(void *ksp, int32_t iteration, double residual_norm, int *reason, void *context)
{
    return test_64(ksp, iteration, residual_norm, reason, context);
}

static void *look_up(PyObject *address_of, const char *name)
{
    PyObject *address = PyObject_CallFunction(address_of, "s", name);
    void *function = address ? PyLong_AsVoidPtr(address) : NULL;
    Py_XDECREF(address);
    return function;
}

#define LINK(name) (name = look_up(address_of, #name))

bool petsc_link(PyObject *address_of, int integer_bytes)
{
    if (!(LINK(MatShellSetContext) && LINK(MatShellGetContext) && LINK(MatShellSetOperation) &&
          LINK(VecGetArrayRead) && LINK(VecRestoreArrayRead) && LINK(VecGetArrayWrite) && LINK(VecRestoreArrayWrite) &&
          LINK(KSPSetConvergenceTest) && LINK(KSPLSQRGetNorms)))
        return false;
    convergence_test = integer_bytes == sizeof(int64_t) ? (Function)test_64 : (Function)test_32;
    return true;
}

static bool checked(bool has_succeeded)
{
    if (!has_succeeded) PyErr_SetString(PyExc_RuntimeError, "PETSc is not linked, or has refused a callback");
    return has_succeeded;
}

bool petsc_fill_shell(void *mat, Matrix *M)
{
    return checked(convergence_test && !MatShellSetContext(mat, M) &&
                   !MatShellSetOperation(mat, MATOP_MULT, (Function)mult) &&
                   !MatShellSetOperation(mat, MATOP_MULT_TRANSPOSE, (Function)mult_transpose));
}

bool petsc_set_test(void *ksp, PyObject *context)
{
    return checked(convergence_test && !KSPSetConvergenceTest(ksp, convergence_test, context, NULL));
}
