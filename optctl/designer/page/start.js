// The first page, for a designer that was started without a design: examples, or a log.

function logCard() {
  const { name, columns, roles, message, isBusy } = app.log ?? {};
  const attempt = async (work) => {
    render(Object.assign(app.log, { message: null, isBusy: true }));
    await work().catch((error) => (app.log.message = error.message));
    render((app.log.isBusy = false));
  };
  const choose = ({ target }) => {
    app.log = { roles: {} };
    attempt(async () => {
      const file = await fileIn(target);
      Object.assign(app.log, file, { columns: await call("log_columns", file) });
    });
  };
  const having = (role) => columns.filter((column) => roles[column] === role);
  const identify = () => attempt(async () => {
    const asked = { name, content: app.log.content, inputs: having("input"), outputs: having("output") };
    begin(await call("identify", asked));
  });
  const role = (column) => element("label", { class: "row" }, element("span", { class: "grow cut" }, column),
    choice(`Role of ${column}`, ["not used", "input", "output"], roles[column], (picked) => (roles[column] = picked)));
  return div("card stack",
    div("row", button("Choose a log…", () => byId("log").click(), { disabled: isBusy }),
      element("input", { type: "file", id: "log", hidden: true, onchange: choose }),
      element("span", { class: "soft grow" }, isBusy ? "Working…" : columns ? `${name}: mark the inputs and the outputs.` : "A table of time, inputs and outputs from a test, as CSV, Excel or .mat."),
      columns && button("Identify a model", identify, { class: "primary", disabled: isBusy })),
    columns && div("columns", columns.map(role)), message && element("p", { class: "error", role: "alert" }, message));
}

function startPage() {
  const tiles = (areFiles) => div("tiles", Object.entries(app.examples)
    .filter(([name]) => name.endsWith(".toml") === areFiles)
    .map(([name, about]) => element("button", { onclick: () => call("open", { name }).then(begin, complain) },
      element("b", {}, name), soft(about.split(". ")[0].replace(/\.$/, "")))));
  return [
    element("h1", {}, "Move a limit, and see the loop answer"),
    element("p", { class: "soft" }, "To open a design of your own, run ", element("code", {}, "optctl designer FILE.toml"), "."),
    element("h2", {}, "Start from a log of your plant"), logCard(),
    element("h2", {}, "Start from an example"), tiles(true),
    element("h2", {}, "Explore a bundled plant"), tiles(false),
  ];
}
