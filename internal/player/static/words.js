// The page's words, in the language that its server chose.
const texts = JSON.parse(document.getElementById("words").textContent);

export const language = document.documentElement.lang;

// say returns the text of a key with its values. Each value is isolated, so that
// a name written from right to left does not reorder the words around it.
export function say(key, ...values) {
  return texts[key].replace(/\{(\d)\}/g, (_, i) => `\u2068${values[i]}\u2069`);
}

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text; // a screen reader repeats every change
}

// clock writes seconds as 2:05, or as 1:02:05.
export function clock(seconds) {
  const whole = Math.max(0, Math.floor(seconds)), two = (n) => String(n).padStart(2, "0");
  const minutes = Math.floor(whole / 60);
  return `${minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${two(minutes % 60)}`}:${two(whole % 60)}`;
}
