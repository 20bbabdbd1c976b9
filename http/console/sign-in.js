// A password is traded for a token at once, so the browser never keeps it.

import { ApiError, get, path, request, session } from "./common/api.js";
import { fill, h } from "./common/dom.js";
import { failure, field } from "./common/widgets.js";

const TOKEN_SECONDS = 12 * 60 * 60;

/**
 * The user's name, null if the node asks for none, or undefined if they must sign in first.
 * @returns {Promise<string | null | undefined>}
 */
export async function identify() {
  try {
    const me = await get("dolmen/v1/me");
    session.rights = me.rights;
    return me.user;
  } catch (error) {
    // Each view tells of any other failure, and offers to try again.
    return error instanceof ApiError && error.status === 401 ? undefined : (session.token?.user ?? null);
  }
}

/** @param {() => void} onSignedIn */
export function signInForm(onSignedIn) {
  const user = h("input", { autocomplete: "username", autocapitalize: "none", required: true });
  const password = h("input", { type: "password", autocomplete: "current-password", required: true });
  const submit = h("button", { class: "primary" }, "Sign in");
  const message = h("div");

  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    submit.disabled = true;
    try {
      const bytes = new TextEncoder().encode(`${user.value}:${password.value}`);
      const { data } = await request(path`dolmen/v1/users/${user.value}/tokens`, {
        json: { label: "console", expiresInSeconds: TOKEN_SECONDS },
        authorization: `Basic ${btoa(String.fromCharCode(...bytes))}`,
      });
      session.token = { user: user.value, id: data.id, secret: data.token };
      form.remove();
      onSignedIn();
    } catch (error) {
      const isWrong = error instanceof ApiError && error.status === 401;
      fill(message, failure(isWrong ? new Error("The user name or the password is wrong.") : error));
      password.select();
    }
    submit.disabled = false;
  }

  const form = h(
    "form",
    { class: "card sign-in", onsubmit },
    h("h1", {}, "Sign in"),
    h("p", { class: "muted" }, "You stay signed in for 12 hours, in this tab only."),
    field("User name", user),
    field("Password", password),
    message,
    submit,
  );
  return form;
}

/** If the token cannot be revoked the user stays signed in, so that they know and can try again. */
export async function signOut() {
  const { token } = session;
  try {
    if (token) await request(path`dolmen/v1/users/${token.user}/tokens/${token.id}`, { method: "DELETE" });
  } catch (error) {
    if (!(error instanceof ApiError && [401, 404].includes(error.status))) throw error;
  }
  session.token = null;
  // Nothing that this user has seen is left for the next.
  location.replace(location.pathname);
}
