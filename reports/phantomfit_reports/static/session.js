// The token that this tab is signed in with, and how tabs sign out together.
//
// A kept token is in localStorage, which all tabs share. Any other is in the tab's sessionStorage.
// Signing out leaves a new mark in localStorage, and a tab's token counts only under the mark that
// it was given with. So it also ends the tabs that are asleep, or are restored after being closed.

const TOKEN_KEY = "phantomfit-token";
const MARK_KEY = "phantomfit-signed-out";

let token = null;
let mark = localStorage.getItem(MARK_KEY);

/** Takes up the tab's stored token, or else the kept one. Says whether the tab's was outdated. */
export function restoreSession() {
  mark = localStorage.getItem(MARK_KEY);
  const outdated = TOKEN_KEY in sessionStorage && sessionStorage.getItem(MARK_KEY) !== mark;
  if (outdated) clearTab();
  token = sessionStorage.getItem(TOKEN_KEY) ?? localStorage.getItem(TOKEN_KEY);
  return outdated;
}

/** Whether another tab has signed out since this one signed in. */
export function signedOutElsewhere() {
  return token !== null && localStorage.getItem(MARK_KEY) !== mark;
}

/** Null unless the tab is signed in. */
export function currentToken() {
  return signedOutElsewhere() ? null : token;
}

/** A token that is not to be `kept` lasts as long as the tab, and leaves a kept one as it is. */
export function startSession(secret, kept) {
  clearTab();
  [token, mark] = [secret, localStorage.getItem(MARK_KEY)];
  (kept ? localStorage : sessionStorage).setItem(TOKEN_KEY, secret);
  if (!kept && mark !== null) sessionStorage.setItem(MARK_KEY, mark);
}

/** Signs out every tab of this browser. */
export function endAllSessions() {
  localStorage.removeItem(TOKEN_KEY);
  localStorage.setItem(MARK_KEY, crypto.getRandomValues(new Uint32Array(2)).join("-"));
  endSession();
}

/** Forgets this tab's token. A different one that another tab has kept stays. */
export function endSession() {
  if (localStorage.getItem(TOKEN_KEY) === token && !signedOutElsewhere())
    localStorage.removeItem(TOKEN_KEY);
  clearTab();
  token = null;
}

function clearTab() {
  for (const key of [TOKEN_KEY, MARK_KEY]) sessionStorage.removeItem(key);
}
