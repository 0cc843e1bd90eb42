// Files in and out: choosing, recording and saving.

import { isLoop } from "./fields.js";

const LONGEST_RECORDING = 180; // seconds

/** Resolves to null if nothing was chosen. */
export async function chooseFile(megabytes) {
  const input = Object.assign(document.createElement("input"), { type: "file" });
  const file = await new Promise((resolve) => {
    input.onchange = () => resolve(input.files[0] ?? null);
    input.oncancel = () => resolve(null);
    input.click();
  });
  if (file?.size > megabytes * 2 ** 20) {
    throw new Error(`${file.name} is over ${megabytes} MB. Save it as FLAC or MP3.`);
  }
  return file;
}

/** Tells one file from another, whatever its name. A page with no TLS has no `crypto.subtle`. */
export async function checksumOf(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  let hash = 0x811c9dc5; // FNV-1a
  for (let index = 0; index < bytes.length; index++) hash = Math.imul(hash ^ bytes[index], 0x01000193);
  return `${bytes.length}-${hash >>> 0}`;
}

/** Resolves to {stop, file}, where `file` is the promise of what was recorded. */
export async function startRecording(name) {
  let stream;
  try {
    // A phone's filters for speech take a held note for noise.
    const audio = { noiseSuppression: false, echoCancellation: false, autoGainControl: false };
    stream = await navigator.mediaDevices.getUserMedia({ audio });
  } catch {
    throw new Error("There is no microphone that this page may use. Allow one, or choose a file.");
  }
  const recorder = new MediaRecorder(stream);
  const stop = () => recorder.state === "recording" && recorder.stop();
  const file = new Promise((resolve) => {
    recorder.ondataavailable = ({ data }) => {
      for (const track of stream.getTracks()) track.stop();
      resolve(new File([data], name, { type: data.type }));
    };
  });
  recorder.start();
  setTimeout(stop, 1000 * LONGEST_RECORDING);
  return { stop, file };
}

export function saveFile(bytes, name) {
  const href = URL.createObjectURL(new Blob([bytes], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** Such as "jazz-piano-120bpm-D-minor-take-3". */
export function stemOf(take, title) {
  const words = (text) => (text ?? "").match(/[\p{L}\p{N}]+/gu)?.join("-");
  const name = Array.from(words(title.toLowerCase()) ?? "music").slice(0, 40).join("");
  const facts = [
    name.replace(/-$/, ""),
    take.bpm && `${Math.round(take.bpm)}bpm`,
    words(take.key?.replace("#", " sharp")),
    isLoop(take) && "loop",
    `take-${take.number}`,
  ];
  return facts.filter(Boolean).join("-");
}
