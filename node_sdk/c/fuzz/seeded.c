/* Runs the fuzz target on seeded random inputs, for a compiler without libFuzzer: seeded SEED RUNS */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);
extern unsigned long fuzz_commands_obeyed, fuzz_states_restored, fuzz_states_refused;

int main(int argc, char **argv) {
    if (argc != 3) {
        fprintf(stderr, "usage: %s SEED RUNS\n", argv[0]);
        return 2;
    }
    uint64_t state = strtoull(argv[1], NULL, 10);
    for (long runs = atol(argv[2]); runs > 0; runs--) {
        uint8_t data[400];
        for (size_t i = 0; i < sizeof data; i++) {
            state = state * 6364136223846793005u + 1442695040888963407u;
            data[i] = (uint8_t)(state >> 56);
        }
        LLVMFuzzerTestOneInput(data, sizeof data);
    }
    printf("{\"commands_obeyed\": %lu, \"states_restored\": %lu, \"states_refused\": %lu}\n", fuzz_commands_obeyed,
           fuzz_states_restored, fuzz_states_refused);
    return 0;
}
