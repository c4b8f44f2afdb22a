import { parametersOf } from '../api/arguments.js';
import { type Html, html, type Part } from '../lib/html.js';
import { hashOf } from '../lib/secrets.js';
import { type Desk, offers } from './desk.js';

/**
 * One form control. Its name is an argument of the command, `ARGUMENT.KEY` for one KEY=VALUE pair of an argument, or
 * '-' for standard input.
 */
export interface Field {
  name: string;
  label: string;
  /**
   * The kind of control. By default it is a checkbox if the argument is a flag, a drop-down if there are `options`, and
   * otherwise a text input.
   */
  type?: 'lines' | 'secret' | 'choices';
  options?: readonly (string | readonly [value: string, text: string])[];
  value?: string | number | null;
  placeholder?: string;
  required?: boolean;
}

export interface Form {
  command: string;
  /** Arguments that the page sets, which are sent as hidden fields. */
  fixed?: Record<string, string | number | boolean>;
  fields?: Field[];
  button: string;
  /** What the button acts on. Screen readers announce it, since their users cannot see the button's row. */
  subject?: string;
  tone?: 'primary' | 'danger';
  /** The path to redirect to on success. Defaults to the same page. `:name` is replaced by the name in the result. */
  next?: string;
  /** A success message to show instead of the command's output, where that would only repeat the page. */
  done?: string;
}

export const hidden = (name: string, value: Part): Html => html`<input type="hidden" name="${name}" value="${value}">`;

function control(desk: Desk, command: string, field: Field, typed: URLSearchParams | undefined): Html {
  const { name, label, type, placeholder } = field;
  const parameter = parametersOf(desk.command(command)).find(({ key }) => key === name);
  const values =
    typed && type !== 'secret' ? typed.getAll(name) : `${field.value ?? ''}`.split(type === 'choices' ? ',' : /$^/);
  const options = field.options?.map((each) => (typeof each === 'string' ? [each, each] : each));
  const tick = (value: string, text: string): Html =>
    html`<label class="tick"><input type="checkbox" name="${name}" value="${value}"${values.includes(value) && html` checked`}> ${text}</label>`;
  if (parameter?.kind === 'switch') return tick('true', label);
  if (type === 'choices')
    return html`<fieldset><legend>${label}</legend>${options?.map(([value = '', text = '']) => tick(value, text))}</fieldset>`;

  const required = (field.required ?? parameter?.required) && html` required`;
  const common = html`name="${name}" placeholder="${placeholder}" autocomplete="off" autocapitalize="off" spellcheck="false"${required}`;
  const choices = options?.map(
    ([value = '', text]) => html`<option value="${value}"${values[0] === value && html` selected`}>${text}</option>`,
  );
  if (choices) return html`<label>${label}<select name="${name}">${choices}</select></label>`;
  if (type === 'lines')
    return html`<label class="wide">${label}<textarea rows="3" ${common}>\n${values[0]}</textarea></label>`;
  return html`<label>${label}<input type="${type === 'secret' ? 'password' : 'text'}" value="${values[0]}" ${common}></label>`;
}

/** Renders a form that runs one command. Returns false if the user may not run the command. */
export function form(
  desk: Desk,
  { command, fixed = {}, fields = [], button, subject, tone, next, done }: Form,
): Html | false {
  if (!offers(desk, command)) return false;
  const id = hashOf(JSON.stringify([command, fixed, fields.map(({ name }) => name)])).slice(0, 8);
  const typed = desk.typed?.get('_form') === id ? desk.typed : undefined;
  const decided = Object.entries({
    _command: command,
    _form: id,
    _fixed: Object.keys(fixed).join(),
    ...(next && { _next: next }),
    ...(done && { _done: done }),
    ...fixed,
  });
  return html`<form method="post" action="${desk.url.pathname}${desk.url.search}" class="${fields.length > 0 ? 'fields' : 'alone'}">
${decided.map(([name, value]) => hidden(name, `${value}`))}${fields.map((field) => control(desk, command, field, typed))}
<button class="${tone}">${button}${subject && html`<span class="unseen"> ${subject}</span>`}</button></form>`;
}

/** Renders a form for one setting of the `set` command, with its description beside it. */
export function setting(desk: Desk, name: string, field: Field, about: string): Html | false {
  const fields = [{ ...field, name: `settings.${field.name}` }];
  const made = form(desk, {
    command: 'set',
    fixed: { name },
    fields,
    button: 'Save',
    subject: field.label,
    done: 'Saved.',
  });
  return made && html`<div class="setting">${made}<p class="quiet">${about}</p></div>`;
}

export function onOff(name: string, label: string, on: boolean): Field {
  return {
    name,
    label,
    options: [
      ['on', 'On'],
      ['off', 'Off'],
    ],
    value: on ? 'on' : 'off',
  };
}
