// What the page shows is in its address, after the `#`, so that every view can be linked to.

export const here = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

/** The link to a place. Empty values are defaults, and are left out. */
export const linkTo = (place) => `#${new URLSearchParams(Object.entries(place).filter(([, value]) => value))}`;
