// Draws the charts of `_chart.py` with BokehJS. All words are text nodes of the page, so that a
// user's text is never read as HTML or as mathematics.
"use strict";
Bokeh.set_log_level("warn");

const FRAME = { left: 56, right: 10, top: 2, bottom: 20 }; // pixels around a panel's curves
const DASHES = { "--": [6, 4], ":": [2, 3], "-.": [8, 3, 2, 3] };
const MARKERS = { stopped: "x", point: "circle" };
const BOUNDS = ["limit", "varying limit", "actuator's range"];
const OWN_ENTRY = ["run", "held"]; // the legend shows these roles by their run alone

/** Return an element. Keys that begin with "on" are listeners, and the rest are attributes. */
function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) made[key] = value;
    else if (value !== false && value != null) made.setAttribute(key, value === true ? "" : value);
  }
  made.append(...children.flat(Infinity).filter(Boolean));
  return made;
}

function unpacked([origin, text]) {
  const binary = atob(text), bytes = new Uint8Array(binary.length);
  for (let i = 0; i < binary.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Float64Array(new Float32Array(bytes.buffer)).map((distance) => origin + distance);
}

const rounded = (number, digits = 5) => String(Number(number.toPrecision(digits)));

function swatch({ color, dash, width, alpha, role }) {
  const space = "http://www.w3.org/2000/svg";
  const [svg, path] = ["svg", "path"].map((tag) => document.createElementNS(space, tag));
  svg.setAttribute("width", 18);
  svg.setAttribute("height", 10);
  path.setAttribute("d", role === "stopped" ? "M5 1l8 8m0-8l-8 8" : "M0 5h18");
  Object.assign(path.style, { stroke: color, strokeWidth: 1.6 * width, opacity: alpha });
  path.style.strokeDasharray = (DASHES[dash] ?? []).join(" ");
  svg.append(path);
  return svg;
}

/** Return the index of the last of the rising `values` that is not past `x`. */
function indexAt(values, x) {
  let [low, high] = [0, values.length - 1];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (values[middle] <= x) low = middle;
    else high = middle - 1;
  }
  return low;
}

/** Return the least and the greatest of the curves' `key`, where x is between two ends. */
function extent(curves, key, from = -Infinity, to = Infinity) {
  let [low, high] = [Infinity, -Infinity];
  for (const curve of curves) {
    const values = curve[key], x = curve.x;
    for (let i = 0; i < values.length; i++) {
      if (x[i + 1] < from || x[i - 1] > to) continue;
      if (values[i] < low) low = values[i];
      if (values[i] > high) high = values[i];
    }
  }
  return [low, high];
}

function padded([low, high], share = 0.08) {
  if (low > high) return { start: 0, end: 1 };
  const size = Math.max(Math.abs(low), Math.abs(high));
  const room = high - low > 1e-9 * size ? share * (high - low) : 0.01 * size || 1;
  return { start: low - room, end: high + room };
}

/** One pair of axes. Its curves are the rows of one source, so that new ones need no new views. */
class Axes {
  constructor(parent, dimensions = "width") {
    this.label = element("div", { class: "panel-label" });
    this.canvas = element("div", { class: "canvas" });
    this.rows = element("div", { class: "rows" });
    this.root = element("div", { class: "panel" }, this.label, this.canvas, this.rows);
    parent.append(this.root);
    [this.x, this.y] = [0, 1].map(() => new Bokeh.Range1d({ start: 0, end: 1 }));
    const box = new Bokeh.BoxZoomTool({ dimensions });
    const wheel = new Bokeh.WheelZoomTool({ dimensions, modifiers: { ctrl: true } });
    const plot = (this.plot = Bokeh.Plotting.figure({
      x_range: this.x, y_range: this.y, tools: [box, wheel], toolbar_location: null,
      sizing_mode: "stretch_both", outline_line_color: "#d9dee5", lod_threshold: null,
      min_border_left: FRAME.left, min_border_right: FRAME.right,
      min_border_top: FRAME.top, min_border_bottom: FRAME.bottom,
    }));
    plot.toolbar.setv({ active_drag: box, active_scroll: wheel });
    for (const axis of [...plot.xaxes, ...plot.yaxes]) {
      axis.setv({
        axis_line_color: null, minor_tick_line_color: null, major_tick_line_color: null,
        major_tick_out: 0, major_label_standoff: 4, major_label_text_color: "#566170",
        major_label_text_font: getComputedStyle(document.body).fontFamily,
      });
    }
    plot.yaxes[0].ticker.desired_num_ticks = 4;
    if (dimensions === "both") plot.xaxes[0].ticker.desired_num_ticks = 3;
    for (const grid of [...plot.xgrids, ...plot.ygrids]) grid.grid_line_color = "#edf0f4";
    const field = (name) => ({ field: name });
    [this.areas, this.lines, this.marks] = [0, 1, 2].map(() => new Bokeh.ColumnDataSource());
    this.draw([]);
    const paths = { xs: field("x"), ys: field("y"), line_color: field("color") };
    if (dimensions === "both") {
      plot.patches({ ...paths, fill_color: field("color"), fill_alpha: 0.18, source: this.areas });
    }
    plot.multi_line({
      ...paths, line_width: field("width"), line_dash: field("dash"), line_alpha: field("alpha"),
      source: this.lines,
    });
    plot.scatter({
      x: field("x"), y: field("y"), line_color: field("color"), fill_color: field("color"),
      marker: field("marker"), size: 9, line_width: 2, source: this.marks,
    });
    this.shown = Bokeh.Plotting.show(plot, this.canvas);
  }

  draw(curves) {
    const fill = (source, rows, point = (values) => values) => {
      if (!rows.length && source.data.x?.length === 0) return;
      const column = (read) => rows.map(read);
      source.data = {
        x: column((c) => point(c.x)), y: column((c) => point(c.y)), color: column((c) => c.color),
        width: column((c) => 1.3 * c.width), dash: column((c) => DASHES[c.dash] ?? []),
        alpha: column((c) => c.alpha), marker: column((c) => MARKERS[c.role]),
      };
    };
    fill(this.areas, curves.filter(({ role }) => role === "area"));
    fill(this.marks, curves.filter(({ role }) => role in MARKERS), (values) => values[0]);
    fill(this.lines, curves.filter(({ role }) => role !== "area" && !(role in MARKERS)));
  }

  get width() {
    return this.canvas.clientWidth - FRAME.left - FRAME.right;
  }

  async remove() {
    this.root.remove();
    (await this.shown).remove();
  }
}

/** Linked panels over time, with a legend that hides curves, zoom, and a cursor with a readout. */
class Chart {
  constructor(root, onCursor = () => {}) {
    Object.assign(this, { root, onCursor, axes: [], panels: [], hidden: new Set(), whole: [0, 1] });
    this.x = { start: 0, end: 1 };
    const tool = (text, name, act) =>
      element("button", { "aria-label": name, title: name, onclick: act }, text);
    this.legend = element("div", { class: "legend", role: "group", "aria-label": "Curves" });
    const zoom = element("div", { class: "zoom" },
      tool("+", "Zoom in", () => this.zoom(0.5, 0)), tool("−", "Zoom out", () => this.zoom(2, 0)),
      tool("←", "Earlier", () => this.zoom(1, -0.3)), tool("→", "Later", () => this.zoom(1, 0.3)),
      tool("All", "Show the whole run", () => this.zoom(Infinity, 0)));
    this.cursor = element("div", { class: "cursor", hidden: true });
    this.readout = element("div", { class: "readout", hidden: true });
    this.body = element("div", {
      class: "panels", tabindex: 0, role: "group",
      "aria-label": "Plots. Drag to zoom. The arrow keys move the cursor.",
      onpointermove: (event) => this.hover(event),
      onpointerleave: () => (this.readout.hidden = true),
      onblur: () => (this.readout.hidden = true),
      ondblclick: () => this.zoom(Infinity, 0),
      onkeydown: (event) => this.press(event),
    }, this.cursor, this.readout);
    this.xLabel = element("div", { class: "x-label" });
    root.classList.add("chart");
    root.append(element("div", { class: "chart-bar" }, this.legend, zoom), this.body, this.xLabel);
  }

  get isZoomed() {
    return this.x.start > this.whole[0] || this.x.end < this.whole[1];
  }

  /** Show new curves. The zoom and what is hidden stay. */
  async show({ panels, zoom, x_label }) {
    const unpack = (curve) => ({ ...curve, x: unpacked(curve.x), y: unpacked(curve.y) });
    this.panels = panels.map((panel) => ({ ...panel, curves: panel.curves.map(unpack) }));
    this.isClose = zoom;
    this.xLabel.textContent = x_label;
    for (const spare of this.axes.splice(panels.length)) spare.remove();
    while (this.axes.length < panels.length) {
      const axes = new Axes(this.body);
      axes.x.change.connect(() => this.view(axes.x.start, axes.x.end));
      this.axes.push(axes);
    }
    this.panels.forEach(({ label, rows }, i) => {
      const axes = this.axes[i];
      axes.label.textContent = label;
      axes.rows.replaceChildren(...rows.map((row) => element("div", {}, row)));
      const isLast = i === panels.length - 1; // which alone has the scale of time
      const height = rows.length ? `${20 + 28 * rows.length}px` : "var(--panel)";
      axes.root.style.height = `calc(${height} + ${isLast ? FRAME.bottom : 0}px)`;
      axes.plot.xaxes[0].visible = isLast;
      axes.plot.min_border_bottom = isLast ? FRAME.bottom : 6;
      axes.plot.yaxes[0].visible = axes.plot.ygrids[0].visible = !rows.length;
    });
    const curves = this.panels.flatMap((panel) => panel.curves);
    const [start, end] = extent(curves.filter((curve) => curve.role !== "held"), "x");
    if (start !== this.whole[0] || end !== this.whole[1]) {
      this.whole = [start, end > start ? end : start + 1];
      this.zoom(Infinity, 0);
    }
    this.explain(curves);
    this.draw();
    await Promise.all(this.axes.map(async (axes) => (await axes.shown).ready));
  }

  explain(curves) {
    const entries = new Map();
    for (const curve of curves) if (curve.role === "run") entries.set(`run ${curve.run}`, curve);
    for (const curve of curves.filter(({ role }) => !OWN_ENTRY.includes(role))) {
      entries.set(curve.role, curve.run ? { ...curve, color: "#566170" } : curve);
    }
    const state = JSON.stringify([...entries].map(([key, { color }]) => [key, color, this.hidden.has(key)]));
    if (state === this.explained) return;
    this.explained = state;
    this.legend.replaceChildren(...[...entries].map(([key, curve]) => {
      const toggle = ({ currentTarget }) => {
        if (!this.hidden.delete(key)) this.hidden.add(key);
        currentTarget.setAttribute("aria-pressed", !this.hidden.has(key));
        this.draw();
      };
      const pressed = { "aria-pressed": String(!this.hidden.has(key)), title: "Show or hide" };
      const name = curve.role === "run" ? curve.run : curve.role;
      return element("button", { ...pressed, onclick: toggle }, swatch(curve), name);
    }));
  }

  visible(i) {
    const isHidden = ({ role, run }) => this.hidden.has(role) || this.hidden.has(`run ${run}`);
    return this.panels[i].curves.filter((curve) => !isHidden(curve));
  }

  draw() {
    this.axes.forEach((axes, i) => axes.draw(this.visible(i)));
    this.rescale();
  }

  /** Fit each panel to what is in view. Close up, a limit shows only if a curve comes near it. */
  rescale() {
    const isClose = this.isClose || this.isZoomed;
    this.axes.forEach((axes, i) => {
      const curves = this.visible(i).filter(({ role }) => !(isClose && BOUNDS.includes(role)));
      const fitted = padded(extent(curves, "y", this.x.start, this.x.end), isClose ? 0.15 : 0.08);
      const rows = this.panels[i].rows.length;
      axes.x.setv(this.x);
      axes.y.setv(rows ? { start: rows, end: 0 } : fitted);
    });
    this.place();
  }

  zoom(factor, shift) {
    const [first, last] = this.whole, { start, end } = this.x;
    const span = factor * (end - start);
    if (span >= last - first) return this.view(first, last);
    const isAtCursor = factor < 1 && start < this.time && this.time < end;
    const middle = (isAtCursor ? this.time : (start + end) / 2) + shift * span;
    const from = Math.max(first, Math.min(middle - span / 2, last - span));
    this.view(from, from + span);
  }

  view(start, end) {
    if (start === this.x.start && end === this.x.end) return;
    this.x = { start, end };
    this.rescale();
  }

  hover({ clientX, clientY }) {
    const i = this.axes.findIndex((axes) => clientY < axes.root.getBoundingClientRect().bottom);
    if (i < 0) return;
    const pixels = clientX - this.body.getBoundingClientRect().left - FRAME.left;
    this.point(this.x.start + (pixels / this.axes[i].width) * (this.x.end - this.x.start), i);
  }

  press(event) {
    const [right, down] = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key] ?? [];
    if (right === undefined || !this.axes.length) return;
    event.preventDefault();
    const i = Math.max(0, Math.min((this.pointed ?? 0) + down, this.axes.length - 1));
    this.point((this.time ?? this.x.start) + (right * (this.x.end - this.x.start)) / 100, i);
  }

  /** Put the cursor at a time, and read out the curves of one panel there. */
  point(time, i) {
    this.moveTo(Math.max(this.x.start, Math.min(time, this.x.end)));
    const at = this.time, { label, rows } = this.panels[(this.pointed = i)];
    const lines = this.visible(i).flatMap((curve) => {
      let value;
      if (curve.role === "held") {
        const k = curve.x.findIndex((from, j) => from <= at && at <= curve.x[j + 1]);
        value = rows[Math.floor(curve.y[k])];
      } else if (curve.role !== "stopped" && at <= curve.x.at(-1)) {
        const y = curve.y[indexAt(curve.x, at)];
        value = Number.isNaN(y) ? undefined : rounded(y);
      }
      const name = [curve.run, OWN_ENTRY.includes(curve.role) ? "" : curve.role].filter(Boolean);
      return value ? [element("div", {}, swatch(curve), name.join(", "), element("b", {}, value))] : [];
    });
    this.readout.replaceChildren(element("div", {}, `${label} at ${rounded(at)} s`), ...lines);
    this.readout.hidden = false;
    const [left, width] = [this.cursor.offsetLeft, this.readout.offsetWidth];
    const lowest = this.body.offsetHeight - this.readout.offsetHeight;
    this.readout.style.left = `${left + width + 20 < this.body.offsetWidth ? left + 12 : left - width - 12}px`;
    this.readout.style.top = `${Math.max(0, Math.min(this.axes[i].root.offsetTop + 16, lowest))}px`;
  }

  moveTo(time) {
    this.time = time;
    this.place();
    this.onCursor(time);
  }

  place() {
    const share = (this.time - this.x.start) / (this.x.end - this.x.start);
    this.cursor.hidden = !(share >= 0 && share <= 1);
    this.cursor.style.left = `calc(${FRAME.left}px + ${share} * (100% - ${FRAME.left + FRAME.right}px))`;
  }
}

/** Draw the charts whose data stand in the page, as a report has them. */
async function drawCharts() {
  for (const data of document.querySelectorAll("script[data-chart]")) {
    const root = data.parentElement;
    root.chart = new Chart(root);
    await root.chart.show(JSON.parse(data.textContent));
  }
  document.body.dataset.drawn = "yes";
}
