// The right side: the plots, the slice of the admissible set, the figures and the verdict.

const PINNED = { role: "pinned", width: 3, alpha: 0.3 };

const pinnedKinds = () => {
  const { compared = [], baselines } = app.pinned ?? {};
  const designed = compared.filter((kind) => !baselines.includes(kind));
  return designed.length ? designed : compared;
};

function curveOf(kind) {
  return app.result.chart.panels[0].curves.find(({ role, run }) => role === "run" && run === kind);
}

/** Draw the latest runs over the pinned ones, in panels that fill the window. */
function drawRuns() {
  const { chart } = app.result;
  const panels = chart.panels.map((panel) => {
    const before = app.pinned?.chart.panels.find(({ label }) => label === panel.label)?.curves ?? [];
    const pinned = before.filter(({ role, run }) => role === "run" && pinnedKinds().includes(run));
    return { ...panel, curves: [...pinned.map((curve) => ({ ...curve, ...PINNED })), ...panel.curves] };
  });
  const strip = panels.at(-1).rows.length, count = panels.length - (strip > 0);
  // The room for the strip does not depend on its rows, so that a move does not resize the plots.
  const height = Math.floor((innerHeight - 240) / count);
  byId("chart").style.setProperty("--panel", `${Math.max(76, Math.min(height, 200))}px`);
  app.chart ??= new Chart(byId("chart"), (time) => moveSlice({ time }));
  return app.chart.show({ ...chart, panels });
}

function table({ header, rows, flagged = [], text_columns = [0] }) {
  const line = (tag, cells, i) => element("tr", {}, cells.map((cell, j) => {
    const isBad = flagged.some(([row, column]) => row === i && column === j);
    return element(tag, { class: `${text_columns.includes(j) ? "text" : ""} ${isBad ? "flagged" : ""}` }, cell);
  }));
  return div("scroll", element("table", {}, line("th", header, -1), rows.map((row, i) => line("td", row, i))));
}

function summary({ title, compared, metrics, table: { rows } }) {
  const kept = rows.find(([label]) => label === "keeps every limit");
  const lines = compared.map((kind, j) => {
    const error = metrics[kind].tracking_error_percent, keeps = kept?.[j + 1] === "yes";
    const worst = Math.min(...Object.values(metrics[kind].limits).map((limit) => limit.worst_margin));
    return element("tr", {}, element("td", { class: "text" }, swatch(curveOf(kind)), kind),
      element("td", { class: keeps ? "good" : "flagged" }, !kept ? "" : keeps ? "✓ kept" : metrics[kind].stopped ? "✕ stopped" : `✕ by ${rounded(-worst, 2)}`),
      element("td", {}, error === null ? "–" : `${rounded(error, 3)} %`));
  });
  const heads = ["controller", "limits", "error"].map((text, j) => element("th", { class: j ? "" : "text", title: j === 2 && "The tracking error" }, text));
  const pin = () => act("pin", { is_on: !app.pinned }).then(drawRuns);
  return div("stack", element("h2", { class: "cut", title }, title), element("table", {}, element("tr", {}, heads), lines),
    button(app.pinned ? "Unpin" : "Pin this run", pin, { title: "Keep these curves and figures, to compare with the next" }));
}

function figures({ table: own, compared, notes, summary }) {
  const rows = own.rows.map((row) => [...row]), header = [...own.header], flagged = [...own.flagged];
  // A pinned row is found by its label without the numbers, since a limit's number may have moved.
  const keys = (lines) => lines.map(([label], i) => (label[0] === " " ? lines[i - 1][0] + label : label).replace(NUMBER, "").replaceAll("-", ""));
  for (const kind of pinnedKinds()) {
    const before = app.pinned.table, j = before.header.indexOf(kind), theirs = keys(before.rows);
    keys(own.rows).forEach((key, i) => {
      const k = theirs.indexOf(key);
      theirs[k] = null;
      if (before.flagged.some(([row, column]) => row === k && column === j)) flagged.push([i, header.length]);
      rows[i].push(before.rows[k]?.[j] ?? "");
    });
    header.push(`${kind}, pinned`);
  }
  ["flash on the target [kB]", "RAM on the target [kB]"].forEach((label, i) => {
    const cell = (bytes) => (!bytes ? "…" : Array.isArray(bytes) ? rounded(bytes[i] / 1000, 3) : "no C");
    rows.push([label, ...header.slice(1).map((_, j) => (j < compared.length ? cell(app.memory?.[compared[j]]) : ""))]);
  });
  const noC = compared.filter((kind) => typeof app.memory?.[kind] === "string").map((kind) => `${kind} has no C: ${app.memory[kind]}.`);
  const pinned = app.pinned ? [`The pinned run is ${app.pinned.title}, and its margins are to its own limits: ${Object.keys(app.pinned.spans).join("; ")}.`] : [];
  const margin = "A margin is in the units of its limit, and a negative one is a violation. Step times are this computer's.";
  return div("stack", element("h2", {}, "Figures"), table({ header, rows, flagged }),
    [summary, margin, ...pinned, ...notes, ...noC].map((note) => element("p", { class: "soft" }, note)));
}

/** Ask for the slice at another time or over other signals. One request is under way at a time. */
async function moveSlice(view) {
  if (!app.slice) return;
  const isBusy = app.sliceView;
  app.sliceView = { ...app.sliceView, ...view };
  if (isBusy) return;
  try {
    for (let asked; asked !== app.sliceView; drawSlice()) app.slice = await call("slice", (asked = app.sliceView));
  } finally {
    app.sliceView = null;
  }
}

function drawSlice() {
  const { slice } = app, { kind, names, signals, labels, polygon, point, span, time } = slice ?? {};
  const pick = (i) => choice(`${i ? "Vertical" : "Horizontal"} axis`, signals, names[i], (name) => moveSlice({ names: names.with(i, name) }));
  patch(byId("slice-head"), div("stack", element("h2", {}, slice ? `Admissible set of ${kind}` : "Admissible set"),
    slice && div("row", pick(1), soft("over"), pick(0))));
  byId("slice").hidden = !polygon;
  if (!polygon) {
    const reason = slice?.message ?? (app.form.is_bundled ? "The slice is drawn for the governors of design files."
      : `${app.result.chosen} has no admissible set to draw. A governor with the linear prediction has one.`);
    return patch(byId("slice-foot"), element("p", { class: "soft" }, reason));
  }
  const axes = (app.sliceAxes ??= new Axes(byId("slice"), "both")), [x, y] = slice.path.map(unpacked);
  const path = { ...curveOf(kind), x, y }, area = { role: "area", color: "#566170", x: polygon[0], y: polygon[1] };
  axes.label.textContent = labels[1];
  axes.draw([...(area.x.length ? [area] : []), path, { role: "point", color: "#1b2430", x: [point[0]], y: [point[1]] }]);
  axes.root.ondblclick = drawSlice;
  for (const key of ["x", "y"]) axes[key].setv(padded(extent([path], key), 0.35));
  const oninput = ({ target }) => app.chart.moveTo(Number(target.value));
  const cursor = element("input", { type: "range", "aria-label": "Time of the slice", min: span[0], max: span[1], step: (span[1] - span[0]) / 400, value: app.chart.time ?? time, oninput });
  const caption = area.x.length ? "Gray is admissible by the linear model, with all else as it is at the cursor."
    : "At the cursor, no value of these two signals is admissible.";
  patch(byId("slice-foot"), div("stack", div("x-label", labels[0]),
    div("line", soft("time [s]"), cursor, element("output", {}, rounded(time, 4))),
    element("p", { class: "soft" }, caption, slice.is_modeled ? " States that the run does not record come from the model." : "")));
}

function verdictCard({ message, holds, kind, runs, blocks }) {
  if (message) return div("stack", element("h2", {}, "Verification"), element("p", { class: "error" }, message));
  const outcome = holds ? `✓ ${kind} holds in ${runs} runs` : `✕ ${kind} does not hold`;
  const worst = () => edit("load_worst").then(() => document.querySelector("main").scrollTo(0, 0));
  return div("stack",
    div("row", element("h2", {}, "Verification"), element("span", { class: holds ? "good" : "flagged" }, outcome),
      element("span", { class: "grow soft" }, app.is_verdict_stale ? "Stale: the design has changed since." : ""),
      button("Load the worst case", worst), button("Download the verdict", () => download("verdict"))),
    blocks.map((block) => (typeof block === "string" ? element("p", {}, block) : table(block))));
}

function sourceCard({ text, is_bundled }) {
  if (is_bundled) return soft("A bundled target has no design file, so these changes last until the designer ends.");
  return element("details", {}, element("summary", {}, "The design file, and the command that gives these figures"),
    element("pre", {}, app.result ? `$ ${app.result.command}\n\n` : "", text));
}
