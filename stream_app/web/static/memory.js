// What the browser remembers between visits. One that refuses storage remembers until the page is closed.

const values = new Map();

export function recall(name) {
  try {
    return values.get(name) ?? localStorage.getItem(`loadstream-${name}`);
  } catch {
    return null;
  }
}

export function remember(name, value) {
  try {
    localStorage.setItem(`loadstream-${name}`, value);
  } catch {
    values.set(name, value);
  }
}
