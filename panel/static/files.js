// Loading a file, and saving a capture.

import { download, on, post, tell, values } from "./page.js";
import { tellLoaded } from "./tuning.js";

on("file", "change", async (input) => {
  const [file] = input.files;
  if (!file) return;
  try {
    await tellLoaded(await post(`load?name=${encodeURIComponent(file.name)}`, file));
  } finally {
    input.value = "";
  }
});

on("capture-form", "submit", async (form) => {
  const asked = values(form), name = `capture.${asked.format}`, response = await post("capture", asked);
  await download(response, name);
  await download(new Response(response.headers.get("X-Origin")), `${name}.origin.json`);
  tell(`Saved ${name}, and a label that says where it came from. ${response.headers.get("X-Lost-Samples")} samples were lost.`);
});
