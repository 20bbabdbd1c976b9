// Load: a file, what the node makes of it, and its upload.

import { fill, h } from "../common/dom.js";
import { bytes } from "../common/format.js";
import { icon } from "../common/icons.js";
import { Panel } from "../common/panel.js";
import { sourceNames } from "../common/schema.js";
import { button, card, confirm, failure, field, heading } from "../common/widgets.js";
import { Options } from "./options.js";
import { loadPreview, showPreview } from "./preview.js";
import { upload } from "./upload.js";

const FORMATS = "JSON, CSV, TSV or Parquet, plain or compressed. Nothing is stored until you say so.";

/** These outlive the view, so that a load goes on while the user looks at another. */
const stage = h("div", { class: "stack" });
const known = h("datalist", { id: "known-sources" });
let isLoading = false;

/** @type {import("../main.js").View} */
export function showLoad(page, _params, signal) {
  const chooser = h("input", { type: "file", hidden: true, onchange: () => take(chooser.files) });
  const refusal = h("div");
  const zone = h(
    "div",
    { class: "drop" },
    icon("load"),
    h("div", {}, h("strong", {}, "Drop a file here"), h("p", { class: "muted" }, FORMATS)),
    button("Choose a file", () => chooser.click()),
    chooser,
  );

  /** @param {FileList | null | undefined} files */
  function take(files) {
    if (!files?.length) return;
    const why = isLoading ? "A load is under way." : files.length > 1 && "Drop one file at a time.";
    fill(refusal, why && failure(new Error(why)));
    if (!why) fill(stage, prepare(files[0]));
    // Otherwise choosing the same file again, once it is mended, would do nothing.
    chooser.value = "";
  }

  /** @param {DragEvent} event */
  function follow(event) {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    zone.classList.toggle("over", event.type === "dragover");
    if (event.type === "drop") take(event.dataTransfer.files);
  }

  // A file that missed the zone would otherwise replace the page.
  addEventListener("dragover", follow, { signal });
  addEventListener("dragleave", follow, { signal });
  addEventListener("drop", follow, { signal });
  fill(page, heading("Load"), zone, refusal, stage, known);
  const suggest = (/** @type {string[]} */ names) => names.map((value) => h("option", { value }));
  // They are only suggestions, and the preview tells if the node is in trouble.
  sourceNames(signal).then(
    (names) => fill(known, suggest(names)),
    () => {},
  );
}

/** @param {File} file */
function prepare(file) {
  const suggested = file.name.replace(/^\.+|(\.\w{1,7}){1,2}$/g, "") || "events";
  const name = h("input", { value: suggested, list: known.id, required: true, onchange: refresh });
  const options = new Options(refresh);
  const [preview, output] = [new Panel(), h("div", { class: "outcome", tabindex: -1 })];
  const fields = [
    field("Data source", name),
    options.fields,
    h("button", { class: "primary" }, icon("load"), "Load"),
  ];
  const controls = h(
    "fieldset",
    { class: "body stack" },
    h("div", { class: "fields" }, fields),
    options.hints,
  );
  const undo = h("div", { class: "body", hidden: true }, button("Detect the types again", forget));
  const previewCard = card(
    "Preview",
    [preview.element, undo],
    h("span", { class: "muted" }, "From the start of the file"),
  );
  let refreshing = new AbortController();

  async function refresh() {
    refreshing.abort();
    refreshing = new AbortController();
    const [{ signal }, params, source] = [refreshing, options.params(), name.value.trim() || suggested];
    /** @type {(column: string, type: string) => void} */
    const onType = (column, type) => {
      options.types.set(column, type);
      refresh();
    };
    const error = await preview.show(
      signal,
      () => loadPreview(file, source, params, signal),
      (found) => showPreview(found, params.has("skipBadRows"), onType),
      `${source}?${params}`,
    );
    if (signal.aborted) return;
    if (error) options.hints.open = true;
    // The menus of the types went with the table, so one that does not fit could not be undone.
    undo.hidden = !error || !options.types.size;
  }

  function forget() {
    options.types.clear();
    refresh();
  }

  async function load() {
    controls.disabled = previewCard.inert = isLoading = true;
    output.focus();
    const isLoaded = await upload(file, name.value.trim(), options.params(), output);
    controls.disabled = previewCard.inert = isLoading = false;
    // A second click would load the rows twice.
    controls.hidden = previewCard.hidden = isLoaded;
  }

  /** @param {Event} event */
  function onsubmit(event) {
    event.preventDefault();
    const replace = options.params().get("replace");
    if (!replace) return load();
    const which = replace === "all" ? "Every row" : "On each UTC day that the file has a row for, every row";
    confirm(
      "Replace earlier rows?",
      `${which} that is now in ${name.value} will be replaced.`,
      "Replace",
      load,
    );
  }

  /** @param {KeyboardEvent} event */
  function onkeydown(event) {
    // Enter in a field is to see its effect, not to start the load.
    if (event.key !== "Enter" || !(event.target instanceof HTMLInputElement)) return;
    event.preventDefault();
    event.target.dispatchEvent(new Event("change"));
  }

  refresh();
  const form = h("form", { onsubmit, onkeydown }, controls);
  return [card(file.name, [form, output], h("span", { class: "muted" }, bytes(file.size))), previewCard];
}
