/* Products with a sparse matrix and its transpose, on the processor's vector units.
 *
 * A row of CSR is one chain of additions, each of which waits for the last. Here sixteen rows, a slice, advance
 * together along the diagonals in which any of them has an entry. A diagonal needs one index, and its part of x is
 * contiguous. This joins the diagonal format of Saad (2003), "Iterative Methods for Sparse Linear Systems", section
 * 3.4, with the slices of Kreutzer and others (2014), "A unified sparse matrix data format for efficient general sparse
 * matrix-vector multiplication on modern processors with wide SIMD units".
 *
 * Each row still adds its terms from left to right, without fused multiply-adds. So for a finite x every form gives the
 * same bits as CSR, and a matrix may change its form at any time.
 */
#include "kernel.h"

#include <stdlib.h>
#include <string.h>

enum {
    LANES = 4,
    SLICE = 4 * LANES,
    /* Slicing costs about as much as this many products in CSR, so it waits until they have been done. */
    PRODUCTS_BEFORE_SLICING = 16,
    /* Diagonals that hold more than so many times the entries, with their zeros, are no quicker than CSR. */
    MOST_FILL = 3,
    CACHE_LINE = 64,
};

typedef double Lanes __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double)), may_alias));

/* The loader picks the version for each node's processor. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__has_attribute)
#if __has_attribute(target_clones)
#define FOR_EACH_PROCESSOR __attribute__((target_clones("avx2", "default")))
#endif
#endif
#ifndef FOR_EACH_PROCESSOR
#define FOR_EACH_PROCESSOR
#endif

typedef struct {
    int rows, columns, *pointers, *indices;
    double *entries;
} Csr;

/* Slice s has the diagonals from pointers[s] to pointers[s + 1]. In its row i, diagonal d has the value
 * entries[SLICE d + i], which multiplies padded[starts[d] + i]. `padded` is x between SLICE zeros on either side. */
typedef struct {
    int rows, columns, *pointers, *starts;
    double *entries, *padded;
} Sliced;

struct Sparse {
    Csr csr;
    /* Their `entries` are NULL where CSR serves. */
    Sliced forward, adjoint;
    int products;
};

static bool csr_allocate(Csr *A, int rows, int columns, size_t count)
{
    *A = (Csr){rows, columns, calloc((size_t)rows + 2, sizeof(int)), malloc((count + 1) * sizeof(int)),
               malloc((count + 1) * sizeof(double))};
    return A->pointers && A->indices && A->entries;
}

static void csr_free(Csr *A)
{
    free(A->pointers);
    free(A->indices);
    free(A->entries);
}

static void csr_apply(const Csr *A, const double *restrict x, double *restrict out)
{
    for (int i = 0; i < A->rows; i++) {
        double sum = 0;
        for (int k = A->pointers[i]; k < A->pointers[i + 1]; k++) sum += A->entries[k] * x[A->indices[k]];
        out[i] = sum;
    }
}

static void csr_apply_adjoint(const Csr *A, const double *restrict u, double *restrict out)
{
    memset(out, 0, A->columns * sizeof(double));
    for (int i = 0; i < A->rows; i++)
        for (int k = A->pointers[i]; k < A->pointers[i + 1]; k++) out[A->indices[k]] += A->entries[k] * u[i];
}

static bool csr_transpose(const Csr *A, Csr *T)
{
    int count = A->pointers[A->rows];
    if (!csr_allocate(T, A->columns, A->rows, count)) return false;
    /* next[j] moves from the start of row j to its end, and so leaves the pointers behind. */
    int *next = T->pointers + 1;
    for (int k = 0; k < count; k++) next[A->indices[k] + 1]++;
    for (int j = 1; j < T->rows; j++) next[j] += next[j - 1];
    for (int i = 0; i < A->rows; i++)
        for (int k = A->pointers[i]; k < A->pointers[i + 1]; k++) {
            int place = next[A->indices[k]]++;
            T->indices[place] = i;
            T->entries[place] = A->entries[k];
        }
    return true;
}

static void sliced_free(Sliced *S)
{
    free(S->pointers);
    free(S->starts);
    free(S->entries);
    free(S->padded);
    *S = (Sliced){0};
}

/* The start of the diagonal that holds entry k, of row i. */
static int start_of(const Csr *A, int i, int k) { return SLICE + A->indices[k] - i % SLICE; }

static int ascending(const void *left, const void *right) { return *(const int *)left - *(const int *)right; }

/* Lists the diagonals of each slice. False if there are more than `most`. `seen` is scratch space, all zeros. */
static bool find_diagonals(const Csr *A, Sliced *S, int most, int *seen)
{
    int count = 0;
    for (int s = 0; s * SLICE < A->rows; s++) {
        for (int i = s * SLICE; i < (s + 1) * SLICE && i < A->rows; i++)
            for (int k = A->pointers[i]; k < A->pointers[i + 1]; k++) {
                int start = start_of(A, i, k);
                if (seen[start] == s + 1) continue;
                if (count == most) return false;
                seen[start] = s + 1;
                S->starts[count++] = start;
            }
        qsort(S->starts + S->pointers[s], count - S->pointers[s], sizeof(int), ascending);
        S->pointers[s + 1] = count;
    }
    return true;
}

static void fill_diagonals(const Csr *A, Sliced *S, int *diagonal_at)
{
    for (int s = 0; s * SLICE < A->rows; s++) {
        for (int d = S->pointers[s]; d < S->pointers[s + 1]; d++) diagonal_at[S->starts[d]] = d;
        for (int i = s * SLICE; i < (s + 1) * SLICE && i < A->rows; i++)
            for (int k = A->pointers[i]; k < A->pointers[i + 1]; k++)
                S->entries[(size_t)SLICE * diagonal_at[start_of(A, i, k)] + i % SLICE] += A->entries[k];
    }
}

/* Leaves S empty where the entries lie on too many diagonals, or memory is short. */
static void slice(const Csr *A, Sliced *S)
{
    int slices = (A->rows + SLICE - 1) / SLICE, most = (int)((double)MOST_FILL * A->pointers[A->rows] / SLICE);
    size_t length = (size_t)A->columns + 2 * SLICE;
    int *scratch = calloc(length, sizeof(int));
    *S = (Sliced){A->rows, A->columns, calloc(slices + 1, sizeof(int)), malloc((most + 1) * sizeof(int)), NULL,
                  calloc(length, sizeof(double))};
    if (scratch && S->pointers && S->starts && S->padded && find_diagonals(A, S, most, scratch)) {
        size_t bytes = ((size_t)S->pointers[slices] + 1) * SLICE * sizeof(double);
        if ((S->entries = aligned_alloc(CACHE_LINE, bytes))) {
            memset(S->entries, 0, bytes);
            fill_diagonals(A, S, scratch);
        }
    }
    if (!S->entries) sliced_free(S);
    free(scratch);
}

FOR_EACH_PROCESSOR static void sliced_apply(const Sliced *S, const double *x, double *out)
{
    memcpy(S->padded + SLICE, x, S->columns * sizeof(double));
    for (int s = 0; s * SLICE < S->rows; s++) {
        Lanes first = {0}, second = {0}, third = {0}, fourth = {0};
        for (int d = S->pointers[s]; d < S->pointers[s + 1]; d++) {
            const Lanes *values = (const Lanes *)(S->entries + (size_t)SLICE * d);
            const Lanes *part = (const Lanes *)(S->padded + S->starts[d]);
            first += values[0] * part[0];
            second += values[1] * part[1];
            third += values[2] * part[2];
            fourth += values[3] * part[3];
        }
        double last_slice[SLICE];
        int left = S->rows - s * SLICE;
        Lanes *sums = (Lanes *)(left < SLICE ? last_slice : out + s * SLICE);
        sums[0] = first, sums[1] = second, sums[2] = third, sums[3] = fourth;
        if (left < SLICE) memcpy(out + s * SLICE, last_slice, left * sizeof(double));
    }
}

static void count_product(Sparse *M)
{
    if (M->products > PRODUCTS_BEFORE_SLICING || M->products++ < PRODUCTS_BEFORE_SLICING) return;
    slice(&M->csr, &M->forward);
    /* The transpose has the same diagonals. */
    if (!M->forward.entries) return;
    Csr transposed;
    if (csr_transpose(&M->csr, &transposed)) slice(&transposed, &M->adjoint);
    csr_free(&transposed);
}

Sparse *sparse_new(int rows, int columns, const int *pointers, const int *indices, const double *entries)
{
    Sparse *M = calloc(1, sizeof(Sparse));
    size_t count = pointers[rows];
    if (!M) return NULL;
    if (!csr_allocate(&M->csr, rows, columns, count)) {
        sparse_free(M);
        return NULL;
    }
    memcpy(M->csr.pointers, pointers, ((size_t)rows + 1) * sizeof(int));
    memcpy(M->csr.indices, indices, count * sizeof(int));
    memcpy(M->csr.entries, entries, count * sizeof(double));
    return M;
}

void sparse_free(Sparse *M)
{
    csr_free(&M->csr);
    sliced_free(&M->forward);
    sliced_free(&M->adjoint);
    free(M);
}

void sparse_apply(Sparse *M, const double *x, double *out)
{
    count_product(M);
    if (M->forward.entries) sliced_apply(&M->forward, x, out);
    else csr_apply(&M->csr, x, out);
}

void sparse_apply_adjoint(Sparse *M, const double *u, double *out)
{
    count_product(M);
    if (M->adjoint.entries) sliced_apply(&M->adjoint, u, out);
    else csr_apply_adjoint(&M->csr, u, out);
}
