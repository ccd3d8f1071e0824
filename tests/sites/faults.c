/* Preloaded into a process, this gives it the locks and the clock of a node on some other site.
 *
 * SITE_LOCKS    An error number, with which every lock fails. Or "flock-local", as on GPFS, where only fcntl's locks
 *               hold across nodes. Or "all-local", as on NFS with local_lock.
 * SITE_NODE     The number of this node. By default one that follows from the host's name.
 * SITE_CLOCK    Seconds that the time of day is ahead.
 *
 * A lock that holds within a node is a real one on a byte that only this node uses.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static int setting(const char *name) { return getenv(name) ? atoi(getenv(name)) : 0; }

static int locks_are(const char *kind) { return getenv("SITE_LOCKS") && !strcmp(getenv("SITE_LOCKS"), kind); }

static int node(void) {
    char name[256] = "";
    gethostname(name, sizeof name - 1);
    return getenv("SITE_NODE") ? setting("SITE_NODE") : name[0];
}

int flock(int file, int operation) {
    if (setting("SITE_LOCKS")) return errno = setting("SITE_LOCKS"), -1;
    if (!locks_are("flock-local") && !locks_are("all-local")) return syscall(SYS_flock, file, operation);
    short kind = operation & LOCK_UN ? F_UNLCK : operation & LOCK_EX ? F_WRLCK : F_RDLCK;
    struct flock byte = {.l_type = kind, .l_start = 2000 + node(), .l_len = 1};
    return syscall(SYS_fcntl, file, operation & LOCK_NB ? F_OFD_SETLK : F_OFD_SETLKW, &byte);
}

int fcntl(int file, int command, ...) {
    va_list rest;
    va_start(rest, command);
    void *argument = va_arg(rest, void *);
    va_end(rest);
    if (command != F_OFD_SETLK && command != F_OFD_SETLKW && command != F_SETLK && command != F_SETLKW)
        return syscall(SYS_fcntl, file, command, argument);
    if (setting("SITE_LOCKS")) return errno = setting("SITE_LOCKS"), -1;
    struct flock range = *(struct flock *)argument;
    if (locks_are("all-local")) range.l_start = 1000 + node(), range.l_len = 1;
    if (locks_are("flock-local")) range.l_start = 0, range.l_len = 1;
    return syscall(SYS_fcntl, file, command, &range);
}

int fcntl64(int file, int command, ...) __attribute__((alias("fcntl")));

int clock_gettime(clockid_t clock, struct timespec *now) {
    static int (*real)(clockid_t, struct timespec *);
    if (!real) real = dlsym(RTLD_NEXT, "clock_gettime");
    int status = real(clock, now);
    if (clock == CLOCK_REALTIME) now->tv_sec += setting("SITE_CLOCK");
    return status;
}
