// Set up a screen, and watch its sweeps and verdicts fill in.

import { confirmArming } from "./bar.js";
import {
  button,
  card,
  cells,
  download,
  empty,
  fileAddress,
  fill,
  form,
  h,
  hint,
  refill,
  select,
  table,
} from "./dom.js";
import { call, live } from "./link.js";
import { axis, dots, faded, joined, line, plot, upright } from "./plots.js";

const KIND_COLOURS = {
  control: "#1f6fb2",
  late: "#1a9468",
  boundary: "#d99100",
  collision: "#cc3340",
  refractory: "#8a5cb8",
};
const PANELS = {
  control: "Control: it was silent",
  collision: "Collision: it just fired",
  late: "Late: it fired earlier",
};
let typed,
  pair = {};

export const verdictMark = (kind) => h("span.verdict", { "data-kind": kind }, kind);

export function collision(root, life) {
  const setup = card(".side", null),
    heading = h(".tools"),
    verdicts = h(".scroll"),
    title = h("span", { style: "font-weight: 700" }),
    reason = h("span.hint");
  const plots = Object.fromEntries(
    [...Object.keys(PANELS), "delays"].map((kind) => [kind, h(".plot")]),
  );
  const captions = Object.fromEntries(Object.keys(PANELS).map((kind) => [kind, h("span")]));
  const panel = (kind) => h(".column.grow", { style: "gap: 0" }, captions[kind], plots[kind]);
  const top = card("", null, heading, verdicts),
    results = h(".column.grow");
  const sweeps = card(
    ".grow",
    [title, reason],
    h(".row", { style: "flex: 3 1 0" }, Object.keys(PANELS).map(panel)),
    plots.delays,
  );
  top.style.maxHeight = "38%";
  let drawn;

  function showProgress(progress) {
    const { ended, stimuli, activity, folder, readable, trials } = progress;
    const report = async () => download(fileAddress(await call("report", { path: folder })));
    const state =
      ended === "finished"
        ? "Finished"
        : ended
          ? `Ended early, since ${ended}`
          : activity === "disarmed"
            ? "Waiting: arm to go on"
            : `Now: ${activity}`;
    if (!top.isConnected) fill(results, top, sweeps);
    refill(heading, [ended, folder], () => [
      h("strong", { id: "screen-state" }),
      h("span.hint.grow"),
      !ended &&
        live.status.setup.commands.includes("end-screen") &&
        button("button", "Stop the screen", () => call("end-screen")),
      button(ended ? "button.main" : "button", "Download the report", report),
    ]);
    heading.children[0].textContent = state;
    heading.children[1].textContent = `${stimuli} stimuli${readable ? "" : `. For sweeps and the report, give the page a --folder that holds ${folder}`}`;
    const rank = (each) => (each.verdict === "antidromic" ? 0 : each["latency ms"] === "-" ? 2 : 1);
    const rows = progress.verdicts.toSorted(
      (a, b) => rank(a) - rank(b) || a.unit.localeCompare(b.unit, "en", { numeric: true }),
    );
    const isChosen = (row) => row.unit === pair.unit && row.site === pair.site;
    if (!pair.byHand || !rows.some(isChosen)) pair = { ...rows[0] };
    const columns = ["latency ms", "jitter ms", "control", "collision", "late", "p"];
    const row = (each) =>
      h(
        `tr.choice${isChosen(each) ? ".chosen" : ""}`,
        { onclick: () => (pair = { ...each, byHand: true }) },
        cells([
          each.unit,
          each.site,
          verdictMark(each.open && !ended ? "testing…" : each.verdict),
          ...columns.map((key) => each[key]),
        ]),
      );
    refill(verdicts, [rows, pair, ended], () =>
      rows.length
        ? table(
            [
              "Unit",
              "Site",
              "Verdict",
              "Latency, ms",
              "Jitter, ms",
              "Control",
              "Collision",
              "Late",
              "p",
            ],
            rows.map(row),
          )
        : hint("It listens first, to learn how each unit fires by itself."),
    );
    const shown = rows.find(isChosen);
    sweeps.hidden = !shown;
    if (shown && progress.asked === `${shown.unit}\n${shown.site}` && trials?.sweeps)
      showSweeps(shown, trials);
  }

  function showSweeps(row, trials) {
    const key = JSON.stringify([
      row,
      trials.stimuli_us,
      Object.values(trials.sweeps).map((own) => own.length),
    ]);
    if (key === drawn) return;
    drawn = key;
    title.textContent = `${row.unit} from ${row.site}`;
    reason.textContent = row.reason;
    const clear = Object.values(trials.sweeps)
      .flat()
      .map(({ ms, uv }) =>
        Math.max(...uv.filter((_, n) => ms[n] < -0.2 || ms[n] > 1.2).map(Math.abs)),
      );
    const limit =
      1.3 * Math.max(40, clear.sort((a, b) => a - b)[Math.floor(0.85 * clear.length)] ?? 0);
    const [x0, x1] = trials.window_us?.map((us) => us / 1000) ?? [];
    const shapes = [
      upright(0, "#1b2430"),
      ...(x1
        ? [
            {
              type: "rect",
              x0,
              x1,
              yref: "paper",
              y0: 0,
              y1: 1,
              fillcolor: "#ffe9a8",
              line: { width: 0 },
              layer: "below",
            },
          ]
        : []),
    ];
    for (const [kind, caption] of Object.entries(PANELS)) {
      const own = trials.sweeps[kind] ?? [];
      fill(
        captions[kind],
        caption,
        row[kind] !== "-" && [". ", h("strong", row[kind]), " respond"],
      );
      const traces = [
        line(
          joined(own.map(({ ms }) => ms)),
          joined(own.map(({ uv }) => uv)),
          faded(KIND_COLOURS[kind], 0.7),
          0.8,
        ),
      ];
      const xaxis = axis("ms from the stimulus", { range: trials.span_us.map((us) => us / 1000) });
      plot(plots[kind], traces, {
        xaxis,
        yaxis: axis("µV", { range: [-limit, 0.7 * limit] }),
        shapes,
      });
    }
    const {
      delays_us: delays = [],
      responded = [],
      kinds = [],
      latency_us: latency = 5000,
      boundary_us: boundary,
    } = trials;
    const heights = responded.map((yes, n) => yes + ((n % 5) - 2) / 25);
    plot(
      plots.delays,
      [
        dots(
          delays.map((us) => us / 1000),
          heights,
          kinds.map((kind) => KIND_COLOURS[kind]),
          7,
        ),
      ],
      {
        xaxis: axis("ms from the unit’s own spike to the stimulus", {
          range: [0, latency / 500 + 10],
        }),
        yaxis: axis("", { range: [-0.35, 1.35], tickvals: [0, 1], ticktext: ["miss", "response"] }),
        shapes: boundary
          ? [
              upright(boundary / 1000, KIND_COLOURS.collision, {
                label: { text: "boundary", textangle: 0, xanchor: "left", yanchor: "middle" },
              }),
            ]
          : [],
        margin: { l: 64, r: 10, t: 6, b: 34 },
      },
    );
  }

  life.every(400, async () => {
    const { run, setup: now } = live.status ?? {};
    try {
      if (!run || now.commands.includes("graph"))
        return fill(root, empty("A collision screen needs a run that matches units."));
      typed ??= await call("usual-screen");
      if (!setup.isConnected) fill(root, h(".row.grow", setup, results));
      refill(setup, [now.units, now.lent], () => setupForm(now));
      if (!now.commands.includes("screening"))
        return refill(results, 0, () =>
          card(
            ".grow",
            null,
            empty(
              "A unit projects to a site if stimulating there evokes its spike, and a spontaneous spike just before makes that vanish. Choose units and sites, and start.",
            ),
          ),
        );
      const { unit, site } = pair;
      showProgress({ ...(await call("screening", { unit, site })), asked: `${unit}\n${site}` });
    } catch (error) {
      if (!live.lost) heading.firstChild?.replaceChildren(error.message);
    }
  });
}

function setupForm({ units, lent, commands }) {
  const ticks = units.map((name) =>
    h("input", { type: "checkbox", checked: typed.unit?.includes(name) ?? true }),
  );
  const tickAll = (checked) => () => ticks.forEach((tick) => (tick.checked = checked));
  const siteRow = (text) => {
    const [name = "", line = "", input = ""] = text.split(/[=:]/);
    const number = (value, label) =>
      h("input", {
        type: "number",
        min: 0,
        max: 31,
        value,
        "aria-label": label,
        style: "width: 4em",
      });
    const row = h(
      "tr",
      cells([
        h("input", { value: name, "aria-label": "Site", style: "width: 6.5em" }),
        number(line, "Line"),
        number(input, "Input"),
        button("button", "×", () => row.remove(), { title: "Remove" }),
      ]),
    );
    return row;
  };
  const sites = table(["Site", "Its line", "Its input", ""], typed.site.map(siteRow)),
    rows = sites.tBodies[0];
  const fields = {
    preset: [
      "Stimulus",
      select(
        "",
        [
          ["electrical", "Electrical"],
          ["optogenetic", "Optogenetic"],
        ],
        typed.preset,
      ),
    ],
    "longest-latency": ["Longest latency"],
    baseline: ["Listen first for"],
    "most-stimuli": ["Most stimuli"],
    strength: ["Strength, as a note"],
  };
  for (const [key, field] of Object.entries(fields))
    field[1] ??= h("input", { value: typed[key] ?? "" });

  async function start() {
    const site = [...rows.children].map((row) =>
      [...row.querySelectorAll("input")].map((each) => each.value),
    );
    typed = {
      ...typed,
      ...Object.fromEntries(Object.entries(fields).map(([key, [, input]]) => [key, input.value])),
      unit: units.filter((_, n) => ticks[n].checked),
      site: site.map(([name, line, input]) => `${name}=${line}${input && `:${input}`}`),
    };
    go.disabled = true;
    try {
      await call("screen", { options: typed });
    } finally {
      go.disabled = false;
    }
    pair = {};
    await confirmArming();
  }

  const go = button("button.main", "Start the screen…", start);
  return h(
    "fieldset.column.grow",
    { disabled: lent || !commands.includes("screen"), style: "border: 0; margin: 0; padding: 0" },
    h(
      "h2",
      "Units",
      h(".grow"),
      button("button", "All", tickAll(true)),
      button("button", "None", tickAll(false)),
    ),
    h(
      ".checks.scroll",
      units.map((name, n) => h("label", ticks[n], name)),
    ),
    h(
      "h2",
      "Stimulation sites",
      h(".grow"),
      button("button", "Add", () =>
        rows.append(siteRow(`site${rows.children.length + 1}=${rows.children.length}`)),
      ),
    ),
    sites,
    hint(
      "The input is the amplifier’s digital input that sees the pulse. Leave it empty if none does.",
    ),
    form(Object.fromEntries(Object.values(fields))),
    go,
  );
}
