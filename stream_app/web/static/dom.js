// Build and update elements. A string is always text, never markup.

export const byId = (id) => document.getElementById(id);

/** Attributes and children that are null, undefined or false are left out. */
export function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (isGiven(value)) node.setAttribute(name, value);
  }
  node.append(...children.flat().filter(isGiven));
  return node;
}

/** Give `parent` these children, changing only what differs, so that focus, selection and a click under way survive. */
export function fill(parent, ...children) {
  reconcile(parent, element("div", {}, ...children));
}

function reconcile(shown, wanted) {
  const children = [...wanted.childNodes];
  children.forEach((child, index) => {
    const old = shown.childNodes[index];
    if (!old) shown.append(child);
    else if (old.nodeName !== child.nodeName) old.replaceWith(child);
    else if (!old.isEqualNode(child)) update(old, child);
  });
  while (shown.childNodes.length > children.length) shown.lastChild.remove();
}

function update(shown, wanted) {
  if (shown.nodeType === Node.TEXT_NODE) {
    shown.data = wanted.data;
    return;
  }
  for (const name of shown.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) shown.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) shown.setAttribute(name, value);
  reconcile(shown, wanted);
}

const isGiven = (value) => value !== null && value !== undefined && value !== false;
