// Trade the read token for the service's cookie. The page does not keep the token.

import { call, Refusal } from "./api.js";
import { byId, fill } from "./dom.js";
import { recall, remember } from "./memory.js";

// The cookie is hidden from scripts, so this records that there is one to drop.
const SIGNED_IN = "signed-in";

export function offerSession(onChange) {
  function note(isSignedIn) {
    remember(SIGNED_IN, isSignedIn ? "yes" : "");
    byId("sign-out").hidden = !isSignedIn;
    onChange();
  }

  byId("sign-out").hidden = !recall(SIGNED_IN);
  byId("sign-out").addEventListener("click", async () => {
    try {
      await call("session", { method: "DELETE" });
      note(false);
    } catch (error) {
      if (error.status === 401) note(false);
      else onChange();
    }
  });

  byId("sign-in").addEventListener("submit", async (event) => {
    event.preventDefault();
    try {
      const token = byId("token").value.trim();
      if (!/^[!-~]+$/.test(token)) throw new Refusal(401, "a token is printable ASCII");
      await call("session", { method: "POST", headers: { Authorization: `Bearer ${token}` } });
      byId("token").value = "";
      fill(byId("refusal"));
      note(true);
    } catch (error) {
      const reason = error instanceof Refusal ? error.message : "the service does not answer";
      fill(byId("refusal"), error.status === 401 ? "That is not the read token." : `Not signed in: ${reason}.`);
    }
  });
}
