// What is always in view: the guard's state, the stream's health, and Disarm.

import {
  ask,
  attempt,
  cancelDialogs,
  clock,
  count,
  fixed,
  form,
  h,
  refill,
  select,
  toast,
} from "./dom.js";
import { call, live, onStatus } from "./link.js";
import { refusedFigure } from "./refusals.js";

const element = (id) => document.getElementById(id);
const UNKNOWN =
  "The rig may still be armed. Disarm it at the box with “spikematch disarm”, or switch the stimulator off.";
let lastWarning;

export function watchBar() {
  element("disarm").onclick = disarm;
  element("arm").onclick = () => attempt(confirmArming);
  element("launch").onclick = () => attempt(live.status.run ? stop : launch);
  addEventListener("keydown", (event) => event.key === "Escape" && !event.repeat && disarm(), true);
  document.addEventListener("lost", () => {
    document.body.classList.add("lost");
    showState(
      "unknown",
      "NO CONNECTION",
      "state unknown",
      `This page has lost its server. ${UNKNOWN}`,
    );
    refill(element("figures"), [], () => []);
  });
  onStatus(showStatus);
}

/** By two ways at once, in case one is stuck. */
async function disarm() {
  cancelDialogs();
  const posted = fetch("disarm", { method: "POST", keepalive: true }).then(async (reply) => {
    const { error } = await reply.json();
    if (error) throw new Error(error);
  });
  await Promise.any([call("disarm"), posted]).catch(({ errors }) => {
    if (live.lost || live.status?.run || live.status?.trouble)
      toast(`NOT DISARMED: ${errors[0].message}`, "error");
  });
}

function describeScreen({ unit, site, paired, "most-stimuli": most }) {
  if (!site) return "an experiment that chooses them itself";
  const sites = site.map((each) => each.replace(/=(\d+).*/, " on line $1")).join(", ");
  return `a collision screen of ${unit?.join(", ") ?? "every unit"}, at ${sites}, with up to ${count(most)} stimuli${paired ? ", pairs and trains among them" : ""}`;
}

export async function confirmArming() {
  const setup = await call("setup");
  const { routes, lent, experiment, options, commands, fault, stamp, limits } = setup;
  const listed = Object.entries(routes).map(
    ([unit, lines]) => `${unit} → line ${lines.join(", ")}`,
  );
  const triggers = commands.includes("graph")
    ? "the graph’s events"
    : lent
      ? describeScreen(experiment)
      : listed.join(";  ");
  const facts = {
    Triggers: triggers || "nothing yet; choose a unit’s line under Units",
    Output: options.ttl ?? "none: pulses are only logged",
    Limits: [...limits, ...(options.train > 1 ? [`trains of ${options.train}`] : [])].join("; "),
  };
  const content = [
    fault && h("p.caution", `This clears the fault: ${fault}`),
    ...setup.limit_warnings.map((text) => h("p.caution", `Warning: ${text}.`)),
    h(
      ".scroll",
      form(
        Object.fromEntries(Object.entries(facts).map(([name, text]) => [name, h("strong", text)])),
      ),
    ),
    h("p.hint", "Pulses start at once, and go on if this page is closed. Esc disarms."),
  ];
  if (await ask("Arm the stimulator?", content, "Arm", { danger: true }))
    await call("arm", { stamp });
}

async function launch() {
  const { recipes } = live.status;
  const choice = select(
    "Run",
    recipes.map((each) => [each, each]),
    recipes[0],
  );
  if (
    await ask("Start a run", [form({ Run: choice }), h("p.hint", "It starts disarmed.")], "Start")
  ) {
    toast("Starting…");
    await call("launch", { recipe: choice.value });
  }
}

async function stop() {
  const note = h("p", "Every line goes low, matching ends, and the run’s folder is closed.");
  if (await ask("Stop the run?", note, "Stop", { danger: true })) await call("stop");
}

function showState(state, word, detail, alarm) {
  const [strong, span] = element("state").children;
  element("bar").dataset.state = state;
  [strong.textContent, span.textContent, span.title] = [word, detail, detail];
  element("alarm").hidden = !alarm;
  if (element("alarm").textContent !== (alarm ?? "")) element("alarm").textContent = alarm;
  element("arm").disabled = !["disarmed", "fault"].includes(state);
  document.title = `${word} · spikematch`;
}

function showStatus(status) {
  const { run, idle, setup, trouble, job, recipes, warnings } = status;
  const fault = run?.fault ?? run?.log_error;
  document.body.classList.remove("lost");
  if (trouble)
    showState("unknown", "NO ANSWER", "state unknown", `The engine is silent. ${UNKNOWN}`);
  else if (idle?.arms_at_start)
    showState("armed", "ARMS AT START", "a client’s start pulses at once");
  else if (!run) showState("idle", "NO RUN", "no line can move");
  else if (fault) showState("fault", "FAULT", "every line is low", `Fault: ${fault}`);
  else if (run.armed) showState("armed", "ARMED", whatTriggers(setup));
  else showState("disarmed", "DISARMED", "every line is low");
  const shown = run ? figures(run) : [];
  refill(element("figures"), shown, () =>
    shown.map(([name, text, bad, title = ""]) =>
      h(bad ? ".bad" : "", { title }, h("dt", name), h("dd", text)),
    ),
  );

  element("simulated").hidden = !status.simulated;
  element("launch").hidden =
    !recipes.length || !!trouble || !!idle || (!!run && !setup.commands.includes("stop"));
  element("launch").textContent = run ? "Stop the run…" : "Start a run…";
  element("job").hidden = !job;
  const [what, progress, cancel] = element("job").children;
  cancel.hidden = job?.share == null;
  cancel.onclick = () => attempt(() => call("cancel"));
  what.textContent = job?.what;
  if (job?.share == null) progress.removeAttribute("value");
  else progress.value = job.share;
  warnings.filter(([number]) => number > lastWarning).forEach(([, text]) => toast(text));
  lastWarning = warnings.at(-1)?.[0] ?? 0;
}

function whatTriggers({ routes, lent, commands }) {
  if (commands.includes("graph")) return "the graph triggers";
  return lent ? "a screen is stimulating" : Object.keys(routes).join(", ") || "no unit has a line";
}

function figures(run) {
  const flowing = run.packets && live.packetRate !== 0;
  const rate = run.rate_hz ? `, ${+(run.rate_hz / 1000).toFixed(1)} kHz` : "";
  const stream = flowing ? `${run.channels} ch${rate}` : run.packets ? "stopped" : "waiting";
  const { median, p99, max } = run.latency_us ?? {};
  return [
    ["Stream", stream, !flowing, run.sender ?? ""],
    [
      "Packets lost",
      count(run.lost),
      run.lost + run.invalid > 0,
      `${count(run.invalid)} more were invalid`,
    ],
    ["Pulses", count(run.pulses)],
    refusedFigure(run),
    ...(run.unread_pulses
      ? [["Not read back", count(run.unread_pulses), true, "The screen’s report leaves them out."]]
      : []),
    [
      "Latency: median, 99 %",
      median == null ? "–" : `${fixed(median)}, ${fixed(p99)} µs`,
      false,
      `From packet to pulse. At most ${fixed(max)} µs.`,
    ],
    ["Time", clock(run.seconds), false, run.folder],
  ];
}
