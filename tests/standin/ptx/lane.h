// Where a translated kernel meets the scheduler. A site is the number of an instruction.
#pragma once
#include <stdint.h>

typedef struct {
    uint32_t tid[3], ntid[3], ctaid[3], nctaid[3];
    uint32_t index;           // within the block
    char* shared;             // the block's shared memory
    uint64_t grid_workspace;  // what the grid barrier counts in; null unless the launch is cooperative
    uint64_t loaded;          // bytes read from global memory
    uint64_t doubles;         // operations in double precision
} Lane;

void block_barrier(int site);
void warp_barrier(uint32_t mask, int site);
uint32_t shuffle(uint32_t mask, uint32_t value, uint32_t source, int site);
void let_others_run(void);
__attribute__((noreturn)) void fault(const char* what);
