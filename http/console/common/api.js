// Requests to the node that served the page.

import { parse, stringify } from "./json.js";

/** A larger answer would exhaust the tab long before it could be read. */
const ANSWER_MEBIBYTES_MAX = 64;
const TOKEN_KEY = "dolmen-token";
const RIGHTS = ["read", "write", "admin"];
export const UNREACHABLE = "The node does not answer. Check that it is running and can be reached.";

export class ApiError extends Error {
  /**
   * @param {number} status Zero if there was no answer.
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Who is signed in. It sends the event `refused` when the node wants credentials. */
class Session extends EventTarget {
  /** @type {{all: string | null, dataSources: Record<string, string>} | undefined} */
  rights;

  /** @returns {{user: string, id: string, secret: string} | null} */
  get token() {
    return JSON.parse(sessionStorage.getItem(TOKEN_KEY) ?? "null");
  }

  set token(token) {
    if (token) sessionStorage.setItem(TOKEN_KEY, JSON.stringify(token));
    else sessionStorage.removeItem(TOKEN_KEY);
  }

  get authorization() {
    return this.token ? `Bearer ${this.token.secret}` : undefined;
  }

  /**
   * Whether an action is worth offering. It is the node that enforces rights.
   * @param {"write" | "admin"} right
   * @param {string} source
   */
  may(right, source) {
    const held = this.rights ? [this.rights.all, this.rights.dataSources[source]] : ["admin"];
    return held.some((it) => RIGHTS.indexOf(it ?? "") >= RIGHTS.indexOf(right));
  }
}

export const session = new Session();

/**
 * A tag for paths, which escapes each name in them.
 * @param {TemplateStringsArray} parts
 * @param {string[]} names
 */
export function path(parts, ...names) {
  return String.raw(parts, ...names.map(encodeURIComponent));
}

/**
 * It is relative to the page, so that a proxy may put the node under a prefix.
 * @param {string} route
 */
export function url(route) {
  return new URL(`../${route}`, location.href);
}

/**
 * @param {string} route
 * @param {{method?: string, body?: BodyInit, json?: unknown, signal?: AbortSignal, authorization?: string}} options
 * @returns {Promise<{data: any, headers: Headers, bytes: number}>}
 */
export async function request(route, { method, json, signal, ...options }) {
  const body = json === undefined ? options.body : stringify(json);
  const authorization = options.authorization ?? session.authorization;
  const headers = new Headers(authorization ? { authorization } : {});
  if (typeof body === "string") headers.set("content-type", "application/json");
  method ??= body === undefined ? "GET" : "POST";
  let response;
  try {
    // With credentials, the browser would meet a 401 with a dialog of its own.
    response = await fetch(url(route), { method, headers, body, signal, credentials: "omit" });
  } catch {
    signal?.throwIfAborted();
    throw new ApiError(0, UNREACHABLE);
  }
  const blob = await read(response, signal);
  const text = await blob.text();
  signal?.throwIfAborted();
  return { data: interpret(response.status, text), headers: response.headers, bytes: blob.size };
}

/**
 * @param {Response} response
 * @param {AbortSignal} [signal]
 */
async function read({ body }, signal) {
  const reader = body?.getReader();
  const pieces = [];
  for (let bytes = 0; reader; ) {
    const { value } = await reader.read().catch(() => {
      signal?.throwIfAborted();
      throw new ApiError(0, "The answer broke off. The node's log has the cause.");
    });
    if (!value) break;
    pieces.push(value);
    bytes += value.length;
    if (bytes > ANSWER_MEBIBYTES_MAX << 20) {
      await reader.cancel();
      throw new Error(`The answer is over ${ANSWER_MEBIBYTES_MAX} MiB. Give a limit, or use dolmen query.`);
    }
  }
  return new Blob(pieces);
}

/**
 * The data of an answer. An error is thrown.
 * @param {number} status
 * @param {string} text
 */
export function interpret(status, text) {
  if (status >= 200 && status < 300) return text ? parse(text) : null;
  if (status === 401) {
    session.token = null;
    session.dispatchEvent(new Event("refused"));
  }
  let message;
  try {
    message = JSON.parse(text).errorMessage;
  } catch {
    // A proxy's page says nothing that its status does not.
  }
  throw new ApiError(status, message ?? `The request failed with the status ${status}.`);
}

/**
 * @param {string} route
 * @param {AbortSignal} [signal]
 */
export async function get(route, signal) {
  return (await request(route, { signal })).data;
}

/**
 * @param {object} json A native query.
 * @param {AbortSignal} signal
 */
export async function query(json, signal) {
  return (await request("druid/v2", { json, signal })).data;
}
