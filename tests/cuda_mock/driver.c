/* Stands in for libcuda: one device of compute capability 8.0, which does no work by itself. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>
#include <string.h>
#include <ucontext.h>

typedef void *Handle;

/* ---- What Numba asks of the driver in order to compile. Zero means success. ---- */

enum { WARP_SIZE = 10, MULTIPROCESSORS = 16, CAPABILITY_MAJOR = 75, CAPABILITY_MINOR = 76 };
#define CONTEXT ((Handle)0x1000)

int attribute(int which) {
    switch (which) {
    case WARP_SIZE: return 32;
    case MULTIPROCESSORS: return 108;
    case CAPABILITY_MAJOR: return 8;
    case CAPABILITY_MINOR: return 0;
    default: return 1024;
    }
}

static int succeed(void) { return 0; }

static int new_handle(Handle *out) {
    static intptr_t last = 0x2000;
    *out = (Handle)(last += 16);
    return 0;
}

int cuInit(void) { return 0; }
int cuDriverGetVersion(int *out) { *out = 12090; return 0; }
int cuDeviceGetCount(int *out) { *out = 1; return 0; }
int cuDeviceGet(int *out, int index) { *out = index; return 0; }
int cuDeviceGetAttribute(int *out, int which) { *out = attribute(which); return 0; }
int cuDeviceGetName(char *out) { strcpy(out, "mock"); return 0; }
int cuDeviceGetUuid(char *out) { memset(out, 1, 16); return 0; }
int cuDevicePrimaryCtxRetain(Handle *out) { *out = CONTEXT; return 0; }
int cuCtxGetCurrent(Handle *out) { *out = CONTEXT; return 0; }
int cuCtxGetDevice(int *out) { *out = 0; return 0; }
int cuLibraryLoadData(Handle *out) { return new_handle(out); }
int cuLibraryGetKernel(Handle *out) { return new_handle(out); }
int cuLibraryGetModule(Handle *out) { return new_handle(out); }
int cuKernelGetFunction(Handle *out) { return new_handle(out); }
int cuKernelGetAttribute(int *out) { *out = 0; return 0; }
int cuFuncGetAttribute(int *out) { *out = 0; return 0; }

/* A function that is not defined here succeeds and does nothing. */
int cuGetProcAddress_v2(const char *name, void **out, int version, uint64_t flags, int *status) {
    void *own = dlsym(dlopen("libcuda.so.1", RTLD_LAZY | RTLD_NOLOAD), name);
    *out = own ? own : (void *)succeed;
    if (status) *status = 0;
    return 0;
}

/* ---- What CuPy calls in every operation. In Python these would distort the host's time. ---- */

typedef struct PyObject PyObject;
extern PyObject *Py_BuildValue(const char *format, ...);
extern PyObject *PyObject_CallFunction(PyObject *function, const char *format, ...);

PyObject *observer; /* is told of each launch, unless it is null */

int zero(void) { return 0; }
PyObject *none(void) { return Py_BuildValue(""); }

PyObject *launch(intptr_t function, unsigned blocks, unsigned blocks_y, unsigned blocks_z,
                 unsigned threads, unsigned threads_y, unsigned threads_z, unsigned shared,
                 intptr_t stream, intptr_t parameters) {
    if (!observer) return none();
    return PyObject_CallFunction(observer, "nIInn", function, blocks, threads, stream, parameters);
}

/* ---- A grid on the CPU. A block's threads take turns, each running to its next barrier. ---- */

enum { MOST_THREADS = 256, STACK_BYTES = 1 << 16 };

static struct {
    ucontext_t context;
    int ended;
    char stack[STACK_BYTES];
} fibres[MOST_THREADS];
static ucontext_t scheduler;
static int thread, block_size, block, grid_size;
static void (*kernel)(void **);
static void **kernel_parameters;

int mock_tid(void) { return thread; }
int mock_ntid(void) { return block_size; }
int mock_ctaid(void) { return block; }
int mock_nctaid(void) { return grid_size; }
void mock_barrier(void) { swapcontext(&fibres[thread].context, &scheduler); }

static void run_thread(void) {
    kernel(kernel_parameters);
    fibres[thread].ended = 1;
}

/* Returns 1 if some threads ended while others waited at a barrier. */
static int run_block(void) {
    for (thread = 0; thread < block_size; thread++) {
        ucontext_t *context = &fibres[thread].context;
        getcontext(context);
        context->uc_stack = (stack_t){.ss_sp = fibres[thread].stack, .ss_size = STACK_BYTES};
        context->uc_link = &scheduler;
        makecontext(context, run_thread, 0);
        fibres[thread].ended = 0;
    }
    int ended = 0;
    while (!ended) {
        for (thread = 0; thread < block_size; thread++) {
            swapcontext(&scheduler, &fibres[thread].context);
            ended += fibres[thread].ended;
        }
    }
    return ended < block_size;
}

int run_grid(void (*function)(void **), int blocks, int threads, void **parameters) {
    kernel = function, kernel_parameters = parameters, grid_size = blocks, block_size = threads;
    for (block = 0; block < blocks; block++)
        if (run_block()) return 1;
    return 0;
}
