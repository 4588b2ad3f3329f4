// The calls to the server, the bar of buttons, and the page as a whole. The server keeps the design;
// `app` is what it last said.

const MOST_BYTES = 32 * 2 ** 20;
const QUIET = 600; // milliseconds without a change, after which the C is sized
const app = { queue: [], shown: 0, runs: 300, gesture: 0 };
const byId = (id) => document.getElementById(id);

async function call(name, given = {}) {
  const headers = { "X-Token": new URLSearchParams(location.search).get("token") };
  const response = await fetch(`/${name}`, { method: "POST", headers, body: JSON.stringify(given) }).catch(() => {
    throw new Error("The designer has ended. Run optctl designer again, and open the address that it prints.");
  });
  if (!response.ok) throw new Error(await response.text());
  return name === "download" ? response : response.json();
}

function notify(text, isBad = false) {
  const close = button("✕", () => notify(), { class: "quiet", "aria-label": "Close the message" });
  patch(byId("notice"), text && div(`row ${isBad ? "is-bad" : ""}`, element("span", {}, text), close));
  clearTimeout(app.noticeTimer);
  if (!isBad) app.noticeTimer = setTimeout(() => patch(byId("notice")), 8000);
}

const complain = (error) => notify(error.message, true);
const act = (name, given) => call(name, given).then((answer) => render(Object.assign(app, answer)), complain);
const change = (given) => edit("change", given);
const undo = () => (app.fault?.isRefusal ? change({ field: "" }) : edit("undo"));
const redo = () => edit("undo", { forward: true });

/** Show a message beside a field whose text the design did not take. */
function refuse(field, message) {
  app.fault = { field, message, ...app.typed, isRefusal: true };
  render();
}

/** Send changes in their order, then run. Of a slider's waiting moves, only the last is sent. */
async function edit(name, given = {}) {
  if (given.gesture && app.queue.at(-1)?.[1].gesture === given.gesture) app.queue.pop();
  app.queue.push([name, given]);
  if (app.isWaiting) return;
  app.isWaiting = true;
  let refusal;
  while (app.queue.length) {
    const [name, given] = app.queue.shift();
    try {
      Object.assign(app, await call(name, given));
      refusal = null;
      run();
    } catch (error) {
      refusal = [given.field ?? (name === "upload" ? "profile" : ""), error.message];
    }
  }
  app.isWaiting = false;
  refusal ? refuse(...refusal) : render();
  app.typed = null;
}

async function run() {
  clearTimeout(app.quietTimer);
  const { revision, result, slice, fault } = await call("run").catch((error) => complain(error) ?? {});
  if (!(revision >= app.shown)) return;
  Object.assign(app, { shown: revision, fault }, result && { result, slice, memory: null });
  const drawn = result && drawRuns();
  render();
  if (result) drawSlice();
  else byId("fault")?.closest("details:not([open])")?.setAttribute("open", "");
  if (fault) byId("fault")?.scrollIntoView({ block: "nearest" });
  await drawn;
  document.body.dataset.shown = revision;
  if (result && revision === app.form.revision) app.quietTimer = setTimeout(sizeC, QUIET);
}

async function sizeC() {
  const { result } = app, { memory } = await call("memory").catch(() => ({ memory: {} }));
  if (result !== app.result || app.shown !== app.form.revision) return;
  if (memory) render((app.memory = memory));
  else app.quietTimer = setTimeout(sizeC, QUIET); // it gave way to a download
}

/** Return the name and the content of the file in an input, and let it take the same file again. */
async function fileIn(input) {
  const [file] = input.files, reader = new FileReader();
  input.value = "";
  if (file.size > MOST_BYTES) throw new Error(`${file.name} is larger than 32 MB; use the command line for it`);
  await new Promise((onload, onerror) => Object.assign(reader, { onload, onerror }).readAsDataURL(file));
  return { name: file.name, content: reader.result.split("base64,")[1] ?? "" };
}

const upload = (input) => fileIn(input).then((file) => edit("upload", file), (error) => refuse("profile", error.message));

async function download(what) {
  notify("Preparing the download…");
  try {
    const response = await call("download", { what });
    const href = URL.createObjectURL(await response.blob()), name = decodeURIComponent(response.headers.get("Name"));
    element("a", { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
    notify(`Downloaded ${name}.`);
  } catch (error) {
    complain(error);
  }
}

/** Open a dialog. Each answer is a button's text with what it does; the first is the usual one. */
function ask(title, content, answers) {
  const dialog = byId("dialog"), closing = (go) => () => (dialog.close(), go());
  const buttons = Object.entries(answers).map(([text, go], i) => button(text, closing(go), { class: i ? "" : "primary" }));
  dialog.onkeydown = (event) => {
    if (event.key !== "Enter" || event.target.type !== "text") return;
    event.preventDefault();
    buttons[0].click();
  };
  dialog.replaceChildren(div("stack", element("h2", { id: "dialog-title" }, title), content, div("row", button("Cancel", () => dialog.close()), buttons.toReversed())));
  dialog.showModal();
}

async function save(name, overwrite = false) {
  while (app.isWaiting) await new Promise((go) => setTimeout(go, 20));
  if (!app.form.has_file && name === undefined) {
    const input = element("input", { type: "text", "aria-label": "File name", value: app.form.name });
    return ask("Save the design", [soft("It goes into the folder in which the designer was started."), input], { Save: () => save(input.value) });
  }
  const { conflict, form } = await call("save", { name, overwrite }).catch((error) => complain(error) ?? {});
  if (conflict) {
    const safe = app.form.has_file ? { "Load it from disk": () => edit("revert") } : { "Choose another name": () => save() };
    ask(conflict, element("p", {}, "Overwriting it loses what is on disk."), { ...safe, Overwrite: () => save(name, true) });
  } else if (form) {
    render((app.form = form));
    notify(`Saved ${form.name}.`);
    run();
  }
}

async function watchVerdict() {
  while (app.verdict?.phase) {
    await new Promise((go) => setTimeout(go, 250));
    const answer = await call("verdict").catch(() => ({ verdict: null }));
    if (app.verdict?.phase) render(Object.assign(app, answer));
  }
  if (app.verdict) byId("verdict").scrollIntoView({ block: "nearest" });
}

function verify() {
  render((app.verdict = { phase: "starting", done: 0, total: 0 }));
  call("verify", { runs: app.runs }).catch(complain);
  watchVerdict();
}

function bar() {
  const brand = element("span", { class: "brand" }, "optctl designer"), { form, verdict, result } = app;
  if (!form || app.isChoosing) return [brand, div("grow"), form && button("Back to the design", () => render((app.isChoosing = false)))];
  const disabled = !result || Boolean(app.fault), group = (...children) => div("group", ...children);
  const status = app.shown < form.revision ? "computing…" : form.is_bundled ? "" : form.is_saved ? "saved" : "not saved";
  const runs = element("input", { type: "number", min: 1, "aria-label": "Random runs", title: "The number of random runs", value: app.runs, onchange: ({ target }) => (app.runs = Number(target.value)) });
  const choose = () => render((app.isChoosing = true));
  const leave = () => (form.can_undo && !form.is_saved ? ask("Leave this design?", element("p", {}, "Its changes are lost when you open another."), { "Show the examples": choose }) : choose());
  return [
    brand, element("h1", { class: "cut" }, form.name), element("span", { id: "status", class: "soft grow" }, status),
    app.examples && button("Examples", leave),
    group(button("Undo", undo, { disabled: !form.can_undo && !app.fault?.isRefusal }), button("Redo", redo, { disabled: !form.can_redo })),
    verdict?.phase
      ? group(element("span", { class: "soft cut" }, verdict.total ? `${verdict.phase}: ${verdict.done} of ${verdict.total}` : "starting"),
        element("progress", { "aria-label": "Verification", max: verdict.total || 1, value: verdict.total ? verdict.done : null }), button("Cancel", () => act("verify", { runs: null })))
      : group(runs, soft("runs"), button("Verify", verify, { disabled, title: `Try hard to break ${result?.chosen}` })),
    group(soft("Download"), Object.entries({ C: "c", FMU: "fmu", Report: "report" }).map(([text, what]) =>
      button(text, () => download(what), { disabled, title: what === "report" ? "These runs, as one page" : `${result?.chosen} as ${text}` }))),
    !form.is_bundled && group(button("Save", () => save(), { class: "primary", title: "Ctrl+S" })),
  ];
}

function render() {
  const { form, result, verdict } = app, isWorking = Boolean(form) && !app.isChoosing;
  patch(byId("bar"), bar());
  [byId("start").hidden, byId("work").hidden] = [isWorking, !isWorking];
  if (!isWorking) return patch(byId("start"), startPage());
  document.title = `${form.name} – optctl designer`;
  drawFields();
  const cause = byId("fault") ? "See the message on the left." : app.fault?.message;
  const state = result ? "Stale: these are the last good plots. " : "The design has an error. ";
  patch(byId("stale"), app.fault ? element("p", {}, element("b", {}, state), cause)
    : !result && element("p", {}, "Designing and simulating. The first run on a computer also compiles, which can take a minute."));
  byId("results").className = app.fault ? "is-stale" : "";
  byId("results").hidden = !result;
  if (result) refresh("summary", [result, app.pinned], () => summary(result));
  if (result) refresh("figures", [result, app.pinned, app.memory], () => figures(result));
  byId("verdict").hidden = !verdict || Boolean(verdict.phase);
  if (!byId("verdict").hidden) refresh("verdict", [verdict, app.is_verdict_stale], () => verdictCard(verdict));
  patch(byId("source"), sourceCard(form));
}

/** Show a design that has just been opened, or that the page had before it was reloaded. */
function begin(state) {
  scales.clear();
  Object.assign(app, state, { opened: Math.random(), isChoosing: false, fault: null, slice: null });
  render();
  app.chart?.hidden.clear();
  app.chart?.moveTo(undefined);
  byId("fields").scrollTo(0, 0);
  if (state.message) notify(state.message);
  if (app.result) drawRuns();
  if (app.form) run();
  if (app.verdict?.phase) watchVerdict();
}

document.onkeydown = (event) => {
  const key = (event.ctrlKey || event.metaKey) && app.form && !byId("dialog").open && event.key.toLowerCase();
  const isTyping = event.target.type === "text";
  if (key === "s") {
    if (isTyping) event.target.blur();
    save();
  } else if ((key === "z" || key === "y") && !isTyping) key === "y" || event.shiftKey ? redo() : undo();
  else return;
  event.preventDefault();
};
call("state").then(begin, complain);
