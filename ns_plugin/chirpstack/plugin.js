// cdlora ADR plugin for ChirpStack 4.6 or later.
//
// The cdlora service leaves its decision in the device variable "cdlora":
//
//   v1 SINCE START UNTIL EXPIRES [DR POWER NB_TRANS]
//
// From frame counter SINCE to UNTIL, and until the Unix time EXPIRES, the device is left as it is,
// except that the setting, if any, is requested once, after the first uplink from START on.
// In every other case the answer is that of ChirpStack's default algorithm.

const COMMAND_SPAN = 16;
const HISTORY = 20;
// The fastest 125 kHz LoRa data rate, where it is not DR5.
const TOP_DR = { US915: 3, ISM2400: 0 };
// From ChirpStack 4.16, extra channels may carry SF6 and SF5, as DR12 and DR13, in all regions but these.
const NO_SF6 = ["US915", "AU915", "CN470", "CN779", "ISM2400"];
const SF6_DR = 12;
const SF5_DR = 13;

export function name() {
  return "cdlora (plugin v1)";
}

export function id() {
  return "cdlora";
}

export function handle(req) {
  const current = { dr: req.dr, txPowerIndex: req.txPowerIndex, nbTrans: req.nbTrans };
  if (!req.adr) {
    return current;
  }
  return directed(req, current) ?? stock(req, current);
}

function directed(req, current) {
  const text = req.deviceVariables?.cdlora ?? "";
  const history = req.uplinkHistory;
  if (!/^v1( \d{1,12}){4}(( \d{1,2}){3})?$/.test(text) || history.length === 0) {
    return null;
  }
  const [since, start, until, expires, dr, power, nbTrans] = text.split(" ").slice(1).map(Number);
  const fCnt = history[history.length - 1].fCnt;
  if (fCnt < since || fCnt > until || Date.now() / 1000 > expires) {
    return null;
  }
  if (dr > 15 || power > 15 || nbTrans < 1 || nbTrans > 15) {
    return null;
  }
  const due = dr !== undefined && fCnt >= start && fCnt < start + COMMAND_SPAN;
  if (!due || history.some((uplink) => uplink.fCnt >= start && uplink.fCnt < fCnt)) {
    return current;
  }
  // The operator's limits win, but never push a device to a faster rate than it has.
  return {
    dr: Math.min(Math.max(dr, Math.min(req.minDr, req.dr)), topDr(req)),
    txPowerIndex: Math.min(power, req.maxTxPowerIndex),
    nbTrans,
  };
}

// We are not told which rates the channels allow. SF6 and SF5 count as enabled where the operator's
// max_dr names one of them, or the device was heard on one.
function topDr(req) {
  const enabled = [req.maxDr, req.dr].find((dr) => dr === SF6_DR || dr === SF5_DR);
  const top = NO_SF6.includes(req.regionCommonName) ? undefined : enabled;
  return Math.min(req.maxDr, top ?? TOP_DR[req.regionCommonName] ?? 5);
}

function stock(req, current) {
  const history = req.uplinkHistory;
  const top = topDr(req);
  const answer = { ...current, dr: Math.min(req.dr, top), nbTrans: stockNbTrans(req) };

  // ChirpStack computes in 32-bit floats and truncates toward zero.
  const f32 = Math.fround;
  const bestSnr = Math.max(-999, ...history.map((uplink) => uplink.maxSnr));
  const steps = Math.trunc(f32(f32(f32(bestSnr - req.requiredSnrForDr) - req.installationMargin) / 3));

  if (steps > 0) {
    const faster = Math.min(steps, top - answer.dr);
    const room = Math.max(0, req.maxTxPowerIndex - req.txPowerIndex);
    answer.dr += faster;
    answer.txPowerIndex += Math.min(steps - faster, room);
  } else if (history.filter((uplink) => uplink.txPowerIndex === req.txPowerIndex).length === HISTORY) {
    answer.txPowerIndex = Math.max(0, req.txPowerIndex + steps);
  }
  return answer;
}

function stockNbTrans(req) {
  const history = req.uplinkHistory;
  const now = Math.min(Math.max(req.nbTrans, 1), 3);
  const span = history.length < HISTORY ? 0 : history[history.length - 1].fCnt - history[0].fCnt + 1;
  const lossPercent = span === 0 ? 0 : (100 * (span - history.length)) / history.length;
  if (lossPercent < 5) {
    return Math.max(now - 1, 1);
  }
  if (lossPercent < 10) {
    return now;
  }
  return lossPercent < 30 ? Math.min(now + 1, 3) : 3;
}
