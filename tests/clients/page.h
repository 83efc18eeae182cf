/* How the page that a client shares with the daemon begins: see crates/shared/src/work.rs. */
#include <stdint.h>

#define PAGE_BYTES 24576
#define BUSY UINT64_MAX

struct work {
    uint64_t wanted_rings;
    uint32_t slots_in_use;
    uint16_t gpus_used, gpus_known;
    struct { uint64_t claim, gpus, start, activity; } slots[8];
};
