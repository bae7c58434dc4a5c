/* Preloaded into the server: while a file named "stall" is in its working directory, syncs hang. */
#define _GNU_SOURCE
#include <sys/syscall.h>
#include <unistd.h>

int fdatasync(int fd) {
    while (access("stall", F_OK) == 0) usleep(10000);
    return syscall(SYS_fdatasync, fd);
}
