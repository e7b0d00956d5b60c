/* All that a firmware keeps for the SDK: a node in RAM and its configuration in flash. */
#include "cdlora.h"

cdlora_t node;
const cdlora_config_t config = CDLORA_CONFIG(&cdlora_eu868, &cdlora_sx1262, CDLORA_CENTRALIZED);
