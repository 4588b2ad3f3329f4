// The left side: limits, controllers, settings, the profile and the plant. Each function returns
// elements for the present `app`, and `patch` puts the differences into the page.

const LISTENERS = ["onclick", "oninput", "onchange", "onkeydown", "onpointerdown", "onsubmit"];
// A number that is a whole side of a comparison; and any number that is not part of a name or a power.
const SIDE = /(?<=(?:^|[<>=≤≥])\s*)-?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?(?=\s*(?:$|[<>≤≥]))/gi;
const NUMBER = /(?<![\w.`]|(?:\^|\*\*)\s*)(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?(?![\w`])/gi;
const HEADINGS = { governor: "Governor", mpc: "MPC", controller: "Feedback controller" };
const scales = new Map(); // of the sliders, which must not move under the hand that drags them

/** Make an element's children like new ones, in place, so that focus and a drag go on. */
function patch(parent, ...children) {
  const wanted = children.flat(Infinity).filter(Boolean).map((c) => (c instanceof Node ? c : new Text(c)));
  const keyOf = (node) => `${node.nodeName} ${node.id ?? ""} ${node.type ?? ""}`;
  const ids = new Set(wanted.map((node) => node.id));
  for (const old of [...parent.children]) if (old.id && !ids.has(old.id)) old.remove();
  wanted.forEach((made, i) => {
    const old = parent.childNodes[i];
    if (!old || keyOf(old) !== keyOf(made)) return parent.insertBefore(made, old ?? null);
    if (made instanceof Text) return old.data === made.data || (old.data = made.data);
    const isNews = old.getAttribute("value") !== made.getAttribute("value"), { value, checked } = made;
    for (const name of new Set([...old.getAttributeNames(), ...made.getAttributeNames()])) {
      const text = made.getAttribute(name);
      if (name === "open" || text === old.getAttribute(name)) continue;
      text === null ? old.removeAttribute(name) : old.setAttribute(name, text);
    }
    for (const name of LISTENERS) old[name] = made[name];
    patch(old, [...made.childNodes]);
    if (app.isWaiting) return; // the fields are ahead of what the server has answered
    if (made.type === "checkbox") old.checked = checked;
    else if (old.tagName === "SELECT" || made.type === "range") old.value = value;
    else if (made.type === "text" && (isNews || old !== document.activeElement)) old.value = value;
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

/** Patch an element only if what it shows has changed, which keeps a slider's move quick. */
function refresh(id, shown, children) {
  const node = byId(id), now = [shown].flat();
  if (now.some((value, i) => value !== node.shown?.[i])) patch(node, children());
  node.shown = now;
}

const div = (classes, ...children) => element("div", { class: classes }, ...children);
const soft = (text) => element("span", { class: "soft" }, text);
const button = (text, onclick, more = {}) => element("button", { type: "button", onclick, ...more }, text);
const labeled = (name, unit) => (unit && unit !== "-" ? `${name} [${unit}]` : name);
const put = (field, path, value, more) => change({ field, edits: [{ path, value }], ...more });

function fault(field) {
  const { field: at, message } = app.fault ?? {};
  return at === field && element("p", { class: "error", id: "fault", role: "alert" }, message);
}

function textField(field, label, value, commit, more = {}) {
  const isBad = app.fault?.field === field;
  return element("input", {
    type: "text", "aria-label": label, spellcheck: "false", autocomplete: "off",
    value: isBad && app.fault.label === label ? app.fault.typed : value,
    "aria-invalid": isBad && (app.fault.label ?? label) === label && "true",
    "aria-describedby": isBad && "fault",
    onchange: ({ target }) => {
      app.typed = { label, typed: target.value };
      commit(target.value, target);
    },
    ...more,
  });
}

function choice(label, options, chosen, commit) {
  const each = options.map((name) => element("option", { value: name, selected: name === chosen }, name));
  return element("select", { "aria-label": label, onchange: ({ target }) => commit(target.value) }, each);
}

function checkbox(label, checked, commit, more = {}) {
  const onchange = ({ target }) => commit(target.checked);
  const box = element("input", { type: "checkbox", checked, onchange, disabled: more.disabled });
  return element("label", { class: "row", title: more.title }, box, label);
}

/** Return a slider. It keeps the ends that `fit` gave it for as long as the value is between them. */
function slider(key, label, value, fit, commit) {
  let scale = scales.get(key);
  const place = (number) => (scale.isLog ? Math.log10(number) : number);
  const isInside = () => scale.min - scale.step <= place(value) && place(value) <= scale.max + scale.step;
  if (!scale || !isInside()) scales.set(key, (scale = fit()));
  const { min, max, step, isLog } = scale;
  return element("input", {
    type: "range", "aria-label": label, min, max, step, value: place(value), "aria-valuetext": value,
    onpointerdown: () => (app.gesture = Math.random()),
    onkeydown: (event) => event.repeat || (app.gesture = Math.random()),
    oninput: ({ target }) => {
      const number = isLog ? rounded(10 ** target.value, 3) : rounded(Number(target.value), 10);
      commit(Number(number), { gesture: `${key} ${app.gesture}` });
    },
  });
}

function evenScale(low, high) {
  const step = 10 ** Math.floor(Math.log10((high - low) / 40));
  const end = (number) => Number(rounded(step * Math.round(number / step), 10));
  return { min: end(low), max: end(high), step };
}

function limitField(section, limit, i) {
  const field = `${section}.limits.${i}`, path = [section, "limits", i], { text, margin = 0 } = limit;
  const write = (changes, more) => {
    const { margin, ...rest } = { ...limit, ...changes };
    const entry = margin ? { ...rest, margin } : rest;
    put(field, path, Object.keys(entry).length > 1 ? entry : entry.text, more);
  };
  let numbers = [...text.matchAll(SIDE)];
  if (!numbers.length) numbers = [...text.matchAll(NUMBER)].slice(-1);
  const values = numbers.map(Number), shape = `${field} ${text.replace(NUMBER, "").replaceAll("-", "")}`;
  const moved = app.result?.spans[text] || Infinity;
  const size = values.length > 1 ? Math.abs(values[1] - values[0]) / 2 : Math.abs(values[0]);
  const reach = Math.min(size || Infinity, Math.max(moved, size / 50 || 0)) % Infinity || 1;
  const line = (name, control, value) => div("line", soft(name), control, element("output", { class: "cut" }, String(value)));
  const lines = numbers.map((match, k) => {
    const name = numbers.length === 2 ? (values[k] < values[1 - k] ? "lower" : "upper") : "value";
    const withNumber = (n) => text.slice(0, match.index) + n + text.slice(match.index + match[0].length);
    const fit = () => evenScale(values[k] - 0.9 * reach, values[k] + reach);
    const commit = (number, more) => write({ text: withNumber(number) }, more);
    return line(name, slider(`${shape} ${k}`, `${name} of ${text}`, values[k], fit, commit), match[0]);
  });
  const fit = () => evenScale(0, Math.max(reach / 2, 2 * margin));
  const margins = slider(`${shape} margin`, `margin of ${text}`, margin, fit, (margin, more) => write({ margin }, more));
  const remove = () => put("limits", path, null);
  const retype = (typed) => {
    for (const key of scales.keys()) if (key.startsWith(`${field} `)) scales.delete(key);
    typed.trim() ? write({ text: typed }) : remove();
  };
  return div("limit stack",
    div("row", textField(field, `${HEADINGS[section]} limit ${i + 1}`, text, retype, { title: limit.name }),
      button("✕", remove, { class: "quiet", "aria-label": `Remove ${text}`, title: "Remove" })),
    app.result && [lines, line("margin", margins, margin)].flat(), fault(field));
}

function limitFields() {
  const sections = Object.entries(app.form.limits);
  if (!sections.length) return soft("Limits belong to a [governor] or an [mpc]. Add one to the file.");
  return [...sections.flatMap(([section, limits]) => {
    const add = (text, input) => {
      input.value = "";
      if (text.trim()) put(`${section}.limits.${limits.length}`, [section, "limits", limits.length], text);
    };
    const label = sections.length > 1 ? `Add a limit to the ${section}` : "Add a limit";
    return [
      sections.length > 1 && element("h3", {}, HEADINGS[section]),
      ...limits.map((limit, i) => limitField(section, limit, i)),
      element("input", { type: "text", id: `add-${section}`, "aria-label": label, placeholder: `${label}, such as y <= 2`, onchange: ({ target }) => add(target.value, target) }),
    ];
  }), fault("limits")];
}

function kindFields({ kinds, compared }) {
  const chosen = app.form.kinds.length ? app.form.kinds.filter((kind) => kind in kinds) : compared;
  const boxes = Object.entries(kinds).map(([kind, title]) => {
    const others = chosen.filter((other) => other !== kind), isOn = chosen.includes(kind);
    const commit = (wanted) => change({ field: "kinds", kinds: wanted ? [...others, kind] : others });
    return checkbox(kind, isOn, commit, { title, disabled: isOn && !others.length });
  });
  return [div("kinds", boxes), fault("kinds")];
}

function settingField(path, { key, value, help, choices, is_whole, default: usual = "" }) {
  const field = [...path, key].join("."), label = `${key} of ${path.at(-1)}`;
  const type = (typed, more) => change({ field, edits: [{ path: [...path, key], typed }], ...more });
  const number = Number(value || usual || NaN), controls = [];
  if (choices) {
    const options = [...new Set(["default", ...choices, value || "default"])];
    controls.push(choice(label, options, value || "default", (picked) => type(picked === "default" ? "" : picked)));
  } else {
    controls.push(textField(field, label, value, (typed) => type(typed), { placeholder: usual }));
  }
  if (!choices && number >= 0 && number < Infinity) {
    const middle = Math.round(10 * Math.log10(number)) / 10;
    const fit = () => is_whole ? { min: Math.min(1, number), max: 3 * number || 10, step: 1 }
      : number ? { min: rounded(middle - 1) * 1, max: rounded(middle + 1) * 1, step: 0.02, isLog: true } : evenScale(0, 1);
    controls.push(slider(field, `slider of ${label}`, number, fit, (n, more) => type(String(n), more)));
  }
  return div("stack", element("div", { class: "setting", title: help || key }, element("span", { class: "cut" }, key), controls), fault(field));
}

function settingFields() {
  if (app.form.is_bundled) {
    const prediction = settingField(["governor"], { key: "prediction", value: app.form.prediction, choices: ["linear", "nonlinear"] });
    const tunings = Object.entries(app.result?.tunings ?? {}).filter(([, usual]) => Object.keys(usual).length).map(([kind, usual]) => {
      const fields = Object.entries(usual).map(([key, number]) => settingField(["tuning", kind], {
        key, value: String(app.form.tuning[kind]?.[key] ?? ""), default: String(number), is_whole: key === "horizon",
      }));
      return element("details", { id: `tuning-${kind}`, open: kind === app.result.chosen }, element("summary", {}, kind), div("stack", fields));
    });
    return [prediction, tunings];
  }
  return app.form.sections.flatMap(({ key, kind, kinds, settings }) => {
    // A setting stays where it first stood, so that it does not jump away as it is given a value.
    const group = `${key} ${kind}`;
    if (!scales.has(group)) scales.set(group, settings.filter(({ value }) => value).map((one) => one.key));
    const fields = (isMain) => settings.filter((one) => scales.get(group).includes(one.key) === isMain).map((one) => settingField([key], one));
    const pick = choice(`kind of ${key}`, [...new Set([...kinds, kind])], kind, (picked) => put(`${key}.kind`, [key, "kind"], picked));
    return div("stack", div("setting", element("h3", { class: "cut" }, key === "controller" ? "Controller" : HEADINGS[key]), pick),
      fault(`${key}.kind`), fields(true),
      element("details", { id: `more-${key}` }, element("summary", { class: "soft" }, `More settings of ${kind}`), div("stack", fields(false))));
  });
}

function stepFields(name, steps) {
  const columns = Object.keys(steps.values), rows = steps.time.map((time, i) => [time, ...columns.map((c) => steps.values[c][i] ?? steps.values[c])]);
  const write = (table, more = {}) => {
    const values = Object.fromEntries(columns.map((c, j) => [c, table.map((row) => row[j + 1])]));
    put("steps", ["profiles", name], { ...steps, time: table.map((row) => row[0]), values, ...more });
  };
  const cell = (label, value, commit) => textField("steps", label, String(value), (typed) => {
    if (typed.trim() && Number.isFinite(Number(typed))) commit(Number(typed));
    else refuse("steps", `'${typed}' is not a number; write one as 0.5`);
  }, { "aria-invalid": app.fault?.label === label && "true" });
  const heads = ["time [s]", ...columns.map((c) => labeled(c, app.result.units[c]))];
  const body = rows.map((row, i) => element("tr", {},
    row.map((value, j) => element("td", {}, cell(`${heads[j]} of step ${i + 1}`, value, (number) => write(rows.with(i, row.with(j, number)))))),
    element("td", {}, button("✕", () => write(rows.toSpliced(i, 1)), { class: "quiet", "aria-label": `Remove step ${i + 1}`, disabled: rows.length < 2 }))));
  const last = rows.at(-1), gap = (last[0] - rows[0][0]) / (rows.length - 1) || 1;
  const add = () => {
    const end = steps.duration && rows[0][0] + steps.duration;
    write([...rows, last.with(0, Number(rounded(end || last[0] + gap)))], end ? { duration: Number(rounded(steps.duration + gap, 3)) } : {});
  };
  return [
    div("steps", element("table", {}, element("tr", {}, heads.map((head) => element("th", {}, head))), body)),
    div("row", button("Add a step", add), element("span", { class: "grow" }), element("span", { class: "soft cut" }, "duration [s]"),
      element("span", { style: "width: 72px" }, cell("duration [s]", steps.duration ?? "", (duration) => write(rows, { duration })))),
    fault("steps"),
  ];
}

function profileFields({ profiles, profile, steps }) {
  const all = [...new Set([...profiles, ...Object.keys(app.form.profiles)])];
  const name = all.includes(app.form.profile) ? app.form.profile : profile;
  const file = element("input", { type: "file", id: "upload", hidden: true, onchange: ({ target }) => upload(target) });
  const copy = () => {
    let own = "edited";
    while (all.includes(own)) own += "-2";
    put("profile", ["profiles", own], steps, { profile: own });
  };
  return [
    div("row", choice("Profile", all, name, (profile) => change({ field: "profile", profile })),
      button("Upload…", () => byId("upload").click(), { title: "A table with time and the demands: CSV, Excel or .mat" }), file),
    fault("profile"),
    app.form.profiles[name] ? stepFields(name, app.form.profiles[name]) : button("Edit a copy as steps", copy),
  ].flat();
}

function plantFields({ plant, usual_noise }) {
  const { values = {}, seed } = app.form.replay, names = Object.keys(plant);
  const name = [app.varied, ...Object.keys(values), names[0]].find((one) => one in plant);
  const write = (field, replay, edits = [], more = {}) => {
    const all = { ...app.form.replay, ...replay };
    const isNominal = all.seed === undefined && !Object.keys(all.values ?? {}).length;
    change({ field, edits: [...edits, { path: ["replay"], value: isNominal ? null : all }], ...more });
  };
  const percent = Math.round(100 * ((values[name] ?? plant[name]) / plant[name] - 1));
  const wrong = (share, more) => write("plant", { values: JSON.parse(JSON.stringify({ ...values, [name]: share ? Number(rounded(plant[name] * (1 + share / 100), 8)) : undefined })) }, [], more);
  const fit = () => ({ min: Math.min(-50, percent), max: Math.max(50, percent), step: 1 });
  const stated = Object.keys(usual_noise).length ? [{ path: ["uncertainty", "noise"], value: usual_noise }] : [];
  const noise = Object.entries(app.form.noise).map(([key, value]) => settingField(["uncertainty", "noise"], { key, value: String(value), help: "The standard deviation" }));
  const changed = Object.entries(values).map(([key, value]) => `${key} = ${rounded(Number(value), 4)}`);
  return [
    name && div("setting", soft("What is wrong"), choice("What is wrong", names, name, (picked) => render((app.varied = picked)))),
    name && div("line", soft("off by"), slider(`plant ${name}`, `error of ${name} in percent`, percent, fit, wrong), element("output", {}, `${percent > 0 ? "+" : ""}${percent} %`)),
    changed.length > 0 && div("row", element("span", { class: "soft grow" }, changed.join(", ")), button("Reset", () => write("plant", { values: {} }))),
    fault("plant"),
    checkbox("Sensor noise", seed !== undefined, (isOn) => write("noise", { seed: isOn ? 0 : undefined }, isOn ? stated : [])),
    ...(seed === undefined ? [] : noise), fault("noise"),
  ];
}

function drawFields() {
  const { form, result, fault, isWaiting } = app, common = [fault, isWaiting, app.opened];
  const group = (id, fields, ...shown) => {
    byId(id).parentElement.hidden = !fields;
    if (fields) refresh(id, JSON.stringify([common, shown]), () => fields(result));
  };
  group("limits", limitFields, form.limits, Boolean(result));
  group("kinds", result && kindFields, form.kinds, result?.kinds, result?.compared);
  group("settings", settingFields, form.sections, form.tuning, form.prediction, result?.tunings);
  group("profile", result && profileFields, form.profiles, form.profile, result?.profiles, result?.profile, result?.steps);
  group("plant", result && plantFields, form.replay, form.noise, app.varied, result?.plant, result?.usual_noise);
}
